//! Taking the cache from another server.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::Result;

use crate::cache::ClockReading;
use crate::persist::disk::{Directory, Disk, Draft, FileKind};
use crate::persist::snapshot::encode_start;
use crate::store::data::{CopySource, Dataset, Factory, Live};
use crate::store::durability::{
    Files, FilesState, Saving, SnapshotInfo, install_unsaved, publish_caught_up, start_journal,
    with_journal,
};

/// Goes on with a copy in the other server's directory. It changes no file, since that server
/// may yet serve on; once it is known not to, call [`settle_in`].
pub(crate) fn inherit(
    factory: Factory,
    dataset: Dataset,
    disk: Arc<dyn Disk>,
    state: FilesState,
) -> Result<Files> {
    let directory = Arc::new(Directory::inherit(disk));
    let mut snapshots = directory.files(FileKind::Snapshot)?.into_iter();
    let base = snapshots.find(|file| file.sequence == state.snapshot);
    directory.rely_on(base.as_ref())?;
    let last = base.map(|base| {
        let header = directory.snapshot_header(&base.file.name).ok();
        SnapshotInfo::new(&base.file.name, base.file.len, header)
    });
    Ok(Files::new(Live::new(factory, dataset), directory, state, (last, false)))
}

/// The slow part of a start, for a store that has taken over and is serving already.
pub(crate) fn settle_in(files: &Files) {
    // A write that needs the journal tries again, and reports the cause.
    let _ = with_journal(files, Default::default(), |journal, _| start_journal(files, journal));
    let Ok(mut saving) = Saving::lock(files) else { return };
    files.mark_running();
    if files.is_behind.load(Relaxed) {
        // A failure is logged, and any later save does as well.
        let _ = saving.save();
    }
}

/// Fills a store that has served nothing from another machine's, and saves the copy as it comes.
/// After an error, it must not be used.
pub(crate) fn arrive(files: &Files, source: impl CopySource, now: ClockReading) -> Result<()> {
    let (mut saving, started) = (Saving::lock(files)?, Instant::now());
    let mut draft = files.directory.draft(FileKind::Snapshot, 0)?;
    let source = SavedSource { source, draft: &mut draft };
    let (dataset, header, rounds) = files.live.factory.follow(source, now)?;
    draft.overwrite(0, &encode_start(&header, rounds)?)?;
    install_unsaved(&mut saving, dataset);
    saving.note_success(publish_caught_up(files, draft, header)?, started);
    Ok(())
}

struct SavedSource<'a, S> {
    source: S,
    draft: &'a mut Draft,
}

impl<S: Read> Read for SavedSource<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buffer)?;
        self.draft.write_all(&buffer[..len]).map(|()| len)
    }
}

impl<S: CopySource> CopySource for SavedSource<'_, S> {
    fn acknowledge(&mut self) -> io::Result<()> {
        self.draft.sync()?;
        self.source.acknowledge()
    }
}
