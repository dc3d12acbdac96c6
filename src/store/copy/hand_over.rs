//! Giving the cache to another server, and taking it from one.

use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, bail};

use super::feed::{Fed, Follower, feed};
use crate::cache::ClockReading;
use crate::persist::disk::{Directory, Disk, Draft, FileKind};
use crate::persist::journal::Position;
use crate::persist::snapshot::{Header, Reader, encode_start};
use crate::store::data::{Dataset, Pause};
use crate::store::durability::{
    JournalGuard, JournalWriter, Recovered, SaveGuard, SaveState, SnapshotInfo, Snapshots,
};
use crate::store::durable::Store;
use crate::store::options::Options;

/// While a save is under way, a round is sent this often.
const SAVE_WAIT: Duration = Duration::from_millis(50);

/// Where a copy comes from.
pub(crate) trait Leader: Read {
    /// Says that all that was read has been taken in.
    fn acknowledge(&mut self) -> io::Result<()>;
}

/// How the directory stands, for the server that goes on in it.
pub(crate) struct Files {
    /// The snapshot that a restart would load, or 0.
    pub snapshot: u64,
    /// Where a restart would end. `None` for an empty cache.
    pub end: Option<Position>,
    pub journal_bytes: u64,
    /// If not, the files are behind the cache.
    pub is_journalled: bool,
    pub damaged_segments: Vec<String>,
}

/// A store whose follower has been sent everything. Nothing runs and no file changes until this is
/// dropped, and then the store serves on, unless it has been closed.
pub(crate) struct Standstill<'a> {
    store: &'a Store,
    pause: Pause<'a>,
    journal: JournalGuard<'a>,
    saving: SaveGuard<'a>,
}

/// Giving.
impl Store {
    /// `now` turns deadlines into the dates that the follower is sent. Only one may run at a time.
    pub fn feed(&self, follower: impl Follower, now: ClockReading) -> Result<Standstill<'_>> {
        let mut saving = None;
        let lock_saves = || {
            saving = saving.take().or_else(|| self.snapshots.try_lock_for(SAVE_WAIT));
            saving.is_some()
        };
        let Fed { pause, mut journal, .. } = feed(self, follower, now, lock_saves)?;
        self.gate.check_open()?;
        self.directory().look_again();
        if let Some(loss) = journal.verify_files(&self.dataset())? {
            bail!("{loss}; try again once the cache has been saved");
        }
        let saving = saving.expect("the last round waits for the lock");
        Ok(Standstill { store: self, pause, journal, saving })
    }
}

impl Standstill<'_> {
    /// With a descriptor of the directory that carries its lock.
    pub fn files(&mut self) -> io::Result<(Files, OwnedFd)> {
        let files = Files {
            snapshot: self.store.directory().base(),
            end: self.journal.synced_end()?,
            journal_bytes: self.store.journal_status().bytes,
            is_journalled: self.store.journal.is_complete(),
            damaged_segments: self.saving.damaged_segments().to_vec(),
        };
        Ok((files, self.store.directory().share_lock()?))
    }

    /// Refuses all operations and saves from now on.
    pub fn close(mut self) {
        self.pause.close();
        self.journal.abandon("another server has taken over");
    }

    /// As [`Self::close`], and gives up the directory.
    pub fn release(self) {
        self.store.directory().release();
        self.close();
    }
}

/// A copy of another server's cache.
pub(crate) struct Replica {
    dataset: Dataset,
    header: Header,
}

impl Replica {
    /// Returns after the last round, which is not acknowledged. `now` pairs this server's clock
    /// with the leader's date.
    pub fn follow(leader: impl Leader, options: &Options, now: ClockReading) -> Result<Self> {
        let builder = options.builder(options.limits, options.policy);
        let (cache, header) = Reader::open(leader)?.within(options.room_check()).follow(
            builder,
            now,
            &mut Leader::acknowledge,
        )?;
        Ok(Self { dataset: Dataset::new(cache, options.memory.clone()), header })
    }
}

/// Taking.
impl Store {
    /// Goes on in the other server's directory. It changes no file, since that server may yet serve
    /// on; once it is known not to, call [`Self::settle_in`].
    pub fn inherit(
        replica: Replica,
        disk: Arc<dyn Disk>,
        files: Files,
        options: Options,
    ) -> Result<Self> {
        let directory = Arc::new(Directory::inherit(disk));
        let mut snapshots = directory.files(FileKind::Snapshot)?.into_iter();
        let base = snapshots.find(|snapshot| snapshot.sequence == files.snapshot);
        directory.rely_on(base.as_ref())?;
        let last = base.map(|base| {
            let header = directory.snapshot_header(&base.file.name).ok();
            SnapshotInfo::new(&base.file.name, base.file.len, header)
        });
        let Replica { dataset, .. } = replica;
        let journal = JournalWriter::new(
            directory.clone(),
            &options,
            &dataset,
            files.end,
            files.journal_bytes,
        );
        if !files.is_journalled {
            journal.fall_behind();
        }
        let state =
            SaveState { saved: None, damaged_segments: files.damaged_segments, failure: None };
        let snapshots = Snapshots::new(directory, options.snapshot_keep, last, state);
        let parts = Recovered { dataset, journal, snapshots, is_new: false, needs_save: false };
        Ok(Self::of_parts(parts, options))
    }

    /// The slow part of a start, for a store that is serving already.
    pub fn settle_in(&self) {
        // A write that needs the journal tries again, and reports the cause.
        let _ = self.upkeep().write(Default::default(), |journal, _| journal.start());
        let Ok(mut saving) = self.upkeep().lock_saves() else { return };
        self.mark_running();
        if self.journal.is_on() && !self.journal.is_complete() {
            // A failure is logged, and any later save does as well.
            let _ = saving.save(&self.dataset(), &self.journal);
        }
    }

    /// Fills a store that has served nothing from another machine's, and saves the copy as it comes.
    /// After an error, it must not be used.
    pub fn arrive(&self, leader: impl Leader, now: ClockReading) -> Result<()> {
        let (mut saving, started) = (self.upkeep().lock_saves()?, Instant::now());
        self.journal.abandon();
        let start = self.journal.begin_snapshot(&self.dataset())?;
        let mut draft = self.directory().draft(FileKind::Snapshot, start.sequence)?;
        let saved = SavedLeader { leader, draft: &mut draft };
        let Replica { dataset, header } = Replica::follow(saved, &self.options, now)?;
        draft.overwrite(0, &encode_start(&header, true)?)?;
        let info = SnapshotInfo::new(&draft.name, draft.len(), Some(header));
        self.directory().publish(draft)?;
        self.journal.end_snapshot(start, &dataset);
        self.dataset.store(dataset.into());
        saving.forget_saved();
        saving.note_success(info, started);
        Ok(())
    }
}

struct SavedLeader<'a, L> {
    leader: L,
    draft: &'a mut Draft,
}

impl<L: Read> Read for SavedLeader<'_, L> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.leader.read(buffer)?;
        self.draft.write_all(&buffer[..len]).map(|()| len)
    }
}

impl<L: Leader> Leader for SavedLeader<'_, L> {
    fn acknowledge(&mut self) -> io::Result<()> {
        self.draft.sync()?;
        self.leader.acknowledge()
    }
}
