//! When old files are removed. A copied-in snapshot counts only after a save with a higher number.

use std::io;

use super::directory::Directory;
use super::names::{FileKind, NumberedFile, TEMPORARY, any_sequence_of};
use crate::persist::snapshot::Reader;

pub(crate) struct Space {
    pub free: u64,
    /// By this directory's files.
    pub used: u64,
    /// More bytes that a save could use: those of older files, and of drafts being written.
    pub reclaimable: u64,
}

impl Directory {
    /// Keeps the newest `keep` snapshots, and the segments that the oldest of them needs.
    pub fn retire(&self, keep: usize) -> io::Result<()> {
        let snapshots = self.snapshots_up_to_base()?;
        let old = &snapshots[..snapshots.len().saturating_sub(keep)];
        old.iter().try_for_each(|old| self.disk().remove(&old.file.name))?;
        self.remove_unneeded_segments().map(drop)
    }

    /// Frees space by removing the oldest files that a restart can do without, but never the newest
    /// good snapshot, nor the one named `spared`. Returns whether there were any.
    pub fn retire_oldest(&self, spared: Option<&str>) -> io::Result<bool> {
        if self.remove_unneeded_segments()? {
            return Ok(true);
        }
        let snapshots = self.snapshots_up_to_base()?;
        let mut names = snapshots.iter().map(|snapshot| snapshot.file.name.as_str());
        let Some(oldest) = names.find(|&name| Some(name) != spared) else { return Ok(false) };
        let is_good = |name| {
            self.read(name)
                .is_ok_and(|file| Reader::open(file).and_then(Reader::check_blocks).is_ok())
        };
        if !names.rev().any(is_good) {
            return Ok(false);
        }
        self.disk().remove(oldest)?;
        self.remove_unneeded_segments().map(|_| true)
    }

    /// With all the files taking at most `quota`. `None` if it cannot be told.
    pub fn space(&self, quota: u64) -> Option<Space> {
        let (disk, base) = (self.disk(), self.base());
        let (files, free) = (disk.list().ok()?, disk.free_bytes()?);
        let used = files.iter().map(|file| file.len).sum();
        let free = free.min(quota.saturating_sub(used));
        let reclaimable = files.iter().filter(|file| match file.name.strip_suffix(TEMPORARY) {
            Some(draft) => any_sequence_of(draft).is_some(),
            None => any_sequence_of(&file.name).is_some_and(|sequence| sequence < base),
        });
        Some(Space { free, used, reclaimable: reclaimable.map(|file| file.len).sum() })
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
