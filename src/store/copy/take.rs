//! Taking the cache from another server.

use std::cell::RefCell;
use std::io::{self, Read, Write};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

use anyhow::Result;

use crate::cache::ClockReading;
use crate::persist::disk::{Directory, Draft, FileKind};
use crate::persist::snapshot::{Header, Rounds, encode_start};
use crate::store::data::{Claim, Dataset, Factory, Follower, Live};
use crate::store::durability::{
    Files, FilesState, Saving, SnapshotInfo, install_unsaved, publish_caught_up, start_journal,
    with_journal,
};
use crate::store::error::StoreError;
use crate::store::parallel::for_each_at_once;

/// Where another server's copy comes from.
pub(crate) trait CopySource: Read {
    /// What is read next belongs to the cache with this index.
    fn turn_to(&mut self, _index: usize) {}

    /// Says that all that was read has been taken in.
    fn acknowledge(&mut self) -> io::Result<()>;
}

pub(crate) struct Copied {
    pub dataset: Dataset,
    header: Header,
    rounds: Option<Rounds>,
}

pub(super) struct SharedSource<'a, S>(pub &'a RefCell<S>);

impl<S: Read> Read for SharedSource<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.0.borrow_mut().read(buffer)
    }
}

/// Takes in the copies of caches that are as large as `claims` say. It returns after the last round,
/// which is not acknowledged. `now` pairs this server's clock with the source's date.
pub(crate) fn follow(
    factories: &[&Factory],
    claims: &[Claim],
    source: &mut impl CopySource,
    now: ClockReading,
) -> Result<Vec<Copied>> {
    let (source, mut followers) = (RefCell::new(source), Vec::<Follower<_>>::new());
    for (index, factory) in factories.iter().enumerate() {
        factory.expect_loads(followers.iter().map(|it| it.load.cache()), &claims[index..]);
        source.borrow_mut().turn_to(index);
        followers.push(factory.follow(SharedSource(&source), now)?);
    }
    while followers.iter().any(|follower| !follower.load.is_over()) {
        source.borrow_mut().acknowledge()?;
        for (index, follower) in followers.iter_mut().enumerate() {
            source.borrow_mut().turn_to(index);
            follower.load.round()?;
        }
    }
    let finish = |follower: Follower<_>| {
        let (rounds, (dataset, header)) = (follower.rounds, follower.finish()?);
        Ok(Copied { dataset, header, rounds })
    };
    followers.into_iter().map(finish).collect()
}

/// Goes on with a copy in the other server's directory. It changes no file, since that server
/// may yet serve on; once it is known not to, call [`settle_in`].
pub(crate) fn inherit(
    factory: Factory,
    dataset: Dataset,
    directory: Arc<Directory>,
    state: FilesState,
) -> Result<Files> {
    let mut snapshots = directory.files(FileKind::Snapshot)?.into_iter();
    let base = snapshots.find(|file| file.sequence == state.snapshot);
    directory.rely_on(base.as_ref())?;
    let last = base.map(|base| {
        let header = directory.snapshot_header(&base.file.name).ok();
        SnapshotInfo::new(&base.file.name, base.file.len, header)
    });
    Ok(Files::new(Live::new(factory, dataset), directory, state, (last, false)))
}

/// The slow part of a start, for stores that have taken over and are serving already.
pub(crate) fn settle_in(all: &[&Files]) {
    // A store that has closed meanwhile needs nothing.
    let _ = for_each_at_once(all.iter(), |files| settle_one_in(files));
}

fn settle_one_in(files: &Files) -> Result<(), StoreError> {
    // A write that needs the journal tries again, and reports the cause.
    let _ = with_journal(files, Default::default(), |journal, _| start_journal(files, journal));
    let mut saving = Saving::lock(files)?;
    files.mark_running();
    if files.is_behind.load(Relaxed) {
        // A failure is logged, and any later save does as well.
        let _ = saving.save();
    }
    Ok(())
}

/// Fills empty stores that serve nothing from another machine's, and saves the copies as they come.
/// After an error, they must not be used.
pub(crate) fn arrive(
    all: &[&Files],
    claims: &[Claim],
    source: &mut impl CopySource,
    now: ClockReading,
) -> Result<()> {
    let (started, factories): (_, Vec<_>) =
        (Instant::now(), all.iter().map(|files| &files.live.factory).collect());
    if !factories[0].options.is_persistent {
        for (files, copy) in all.iter().zip(follow(&factories, claims, source, now)?) {
            install_unsaved(&mut Saving::lock(files)?, copy.dataset);
        }
        return Ok(());
    }
    let drafts = all.iter().map(|files| files.directory.draft(FileKind::Snapshot, 0));
    let mut source = SavedSource { source, drafts: drafts.collect::<Result<_, _>>()?, index: 0 };
    let copies = follow(&factories, claims, &mut source, now)?;
    // Callers are waiting, and syncs that overlap share the disk's time.
    for_each_at_once(all.iter().zip(copies).zip(source.drafts), |((files, copy), draft)| {
        let mut saving = Saving::lock(files)?;
        draft.overwrite(0, &encode_start(&copy.header, copy.rounds)?)?;
        install_unsaved(&mut saving, copy.dataset);
        saving.note_success(publish_caught_up(files, draft, copy.header)?, started);
        Ok(())
    })
}

struct SavedSource<'a, S> {
    source: &'a mut S,
    drafts: Vec<Draft>,
    index: usize,
}

impl<S: Read> Read for SavedSource<'_, S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.source.read(buffer)?;
        self.drafts[self.index].write_all(&buffer[..len]).map(|()| len)
    }
}

impl<S: CopySource> CopySource for SavedSource<'_, S> {
    fn turn_to(&mut self, index: usize) {
        self.index = index;
    }

    fn acknowledge(&mut self) -> io::Result<()> {
        for_each_at_once(self.drafts.iter_mut(), |draft| draft.sync())?;
        self.source.acknowledge()
    }
}
