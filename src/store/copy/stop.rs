//! The final save, during most of which the store still serves.

use std::io::{self, Write};

use tracing::warn;

use super::feed::{CopyTarget, Fed, feed};
use crate::persist::disk::{Directory, Draft, FileKind};
use crate::persist::snapshot::{Rounds, encode_start};
use crate::store::durability::{Files, Saving, SnapshotInfo, publish_caught_up};
use crate::store::error::StoreError;

struct FinalSnapshot<'a> {
    draft: Draft,
    directory: &'a Directory,
    /// How many earlier snapshots to keep. `None` once the others have been removed.
    kept: Option<usize>,
    /// The length without any rounds.
    first_len: u64,
}

/// Saves the cache as it is after the last operation, and refuses all later ones. It serves on until
/// `may_end` agrees.
pub(crate) fn save_and_close(files: &Files, may_end: &dyn Fn() -> bool) -> Result<(), StoreError> {
    let mut saving = Saving::lock(files)?;
    if !files.options().is_persistent {
        files.freeze().pause.close();
        return Ok(());
    }
    let saved = saving.save_with(&|files| write_final_snapshot(files, may_end));
    if saved.is_err() {
        let was_serving = files.live.gate.check_open().is_ok();
        files.freeze().pause.close();
        // Without the rounds it needs less of the disk, and no memory for changes.
        if was_serving { saving.save() } else { saved }?;
    }
    if let Err(error) = files.directory.mark_stopped() {
        warn!(%error, "the next start may take this stop for a crash");
    }
    Ok(())
}

fn write_final_snapshot(files: &Files, may_end: &dyn Fn() -> bool) -> io::Result<SnapshotInfo> {
    let (directory, dataset) = (&*files.directory, files.live.dataset());
    let (now, before) = (dataset.clock().reading(), dataset.cache.raw().fingerprint());
    let kept = files.options().snapshot_keep.checked_sub(1).filter(|&kept| kept > 0);
    let draft = directory.draft(FileKind::Snapshot, 0)?;
    let mut file = FinalSnapshot { draft, directory, kept, first_len: 0 };
    let Fed { first_header, mut header, freeze } =
        feed(&[files], &mut file, now, may_end)?.remove(0);
    freeze.pause.close();
    drop(freeze);

    let FinalSnapshot { mut draft, first_len, .. } = file;
    let has_changed =
        before != dataset.cache.raw().fingerprint() || header.limits != first_header.limits;
    if has_changed {
        header.created_at = now.to_wall(dataset.clock().now()).unwrap_or(now.wall);
    } else {
        header = first_header;
        draft.truncate(first_len)?;
    }
    draft.overwrite(0, &encode_start(&header, has_changed.then_some(Rounds::ReadsAsKeys))?)?;
    publish_caught_up(files, draft, header)
}

impl Write for FinalSnapshot<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.draft.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl CopyTarget for FinalSnapshot<'_> {
    fn holds_writes(&self) -> bool {
        true
    }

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
