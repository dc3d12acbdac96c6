//! The final save, during most of which the store still serves.

use std::io::{self, Write};

use tracing::warn;

use super::feed::{Fed, Follower, feed};
use crate::persist::disk::{Directory, Draft, FileKind};
use crate::persist::snapshot::encode_start;
use crate::store::durability::SnapshotInfo;
use crate::store::durable::Store;
use crate::store::error::StoreError;

struct FinalSnapshot<'a> {
    draft: Draft,
    directory: &'a Directory,
    /// How many earlier snapshots will stay, until the others have been removed.
    kept: Option<usize>,
    /// The length without any rounds.
    first_len: u64,
}

impl Store {
    /// Saves the cache as it is after the last operation, and refuses all later ones.
    pub fn stop(&self) -> Result<(), StoreError> {
        let mut saving = self.upkeep().lock_saves()?;
        if !self.options.is_persistent {
            self.close();
            return Ok(());
        }
        let dataset = self.dataset();
        let saved = saving.save_with(&dataset, &self.journal, || self.write_final_snapshot());
        if saved.is_err() {
            let was_serving = !self.is_closed();
            self.close();
            // Without the rounds it is smaller, and may fit.
            if was_serving { saving.save(&dataset, &self.journal) } else { saved }?;
        }
        if let Err(error) = self.directory().mark_stopped() {
            warn!(%error, "the next start may take this stop for a crash");
        }
        Ok(())
    }

    fn close(&self) {
        let (_journal, pause) = (self.journal.lock(), self.gate.pause());
        pause.close();
    }

    fn write_final_snapshot(&self) -> io::Result<SnapshotInfo> {
        let (directory, dataset) = (self.directory(), self.dataset());
        let (now, before) = (dataset.clock().reading(), dataset.cache.raw().fingerprint());
        let kept = self.options.snapshot_keep.checked_sub(1).filter(|&kept| kept > 0);
        // It gets its number at the end, above the segment that has the changes made meanwhile.
        let draft = directory.draft(FileKind::Snapshot, 0)?;
        let file = FinalSnapshot { draft, directory, kept, first_len: 0 };
        let Fed { writer, mut header, pause, journal } = feed(self, file, now, || true)?;
        pause.close();
        drop((pause, journal));

        let FinalSnapshot { mut draft, first_len, .. } = writer.out;
        let has_changed =
            before != dataset.cache.raw().fingerprint() || header.limits != writer.header.limits;
        if has_changed {
            header.created_at = now.to_wall(dataset.clock().now()).unwrap_or(now.wall);
        } else {
            header = writer.header;
            draft.truncate(first_len)?;
        }
        draft.overwrite(0, &encode_start(&header, has_changed)?)?;
        let start = self.journal.begin_snapshot(&dataset)?;
        draft.name = FileKind::Snapshot.name(start.sequence);
        let info = SnapshotInfo::new(&draft.name, draft.len(), Some(header));
        directory.publish(draft)?;
        self.journal.end_snapshot(start, &dataset);
        Ok(info)
    }
}

impl Write for FinalSnapshot<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.draft.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Follower for FinalSnapshot<'_> {
    fn settle(&mut self) -> io::Result<()> {
        if self.first_len == 0 {
            self.first_len = self.draft.len();
        }
        self.draft.sync()?;
        // Removing a large file is slow, so that is done now. After a failure it is tried again.
        let _ = self.kept.take().map(|kept| self.directory.retire(kept));
        Ok(())
    }
}
