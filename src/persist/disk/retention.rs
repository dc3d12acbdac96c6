//! When old snapshots and segments go. A snapshot that was copied in above ours is left alone.

use std::io;

use super::directory::Directory;
use super::names::{FileKind, NumberedFile};

impl Directory {
    /// Keeps the newest `keep` snapshots, and the segments that the oldest of them needs.
    pub fn retire(&self, keep: usize) -> io::Result<()> {
        let snapshots = self.snapshots_up_to_base()?;
        let old = &snapshots[..snapshots.len().saturating_sub(keep)];
        old.iter().try_for_each(|old| self.disk().remove(&old.file.name))?;
        self.remove_unneeded_segments().map(drop)
    }

    /// Returns whether there were any.
    fn remove_unneeded_segments(&self) -> io::Result<bool> {
        let oldest = self.snapshots_up_to_base()?.first().map_or(0, |oldest| oldest.sequence);
        let mut segments = self.files(FileKind::Segment)?;
        segments.retain(|segment| segment.sequence < oldest);
        segments.iter().try_for_each(|old| self.disk().remove(&old.file.name))?;
        Ok(!segments.is_empty())
    }

    fn snapshots_up_to_base(&self) -> io::Result<Vec<NumberedFile>> {
        let (mut snapshots, base) = (self.files(FileKind::Snapshot)?, self.base());
        snapshots.retain(|snapshot| snapshot.sequence <= base);
        Ok(snapshots)
    }
}
