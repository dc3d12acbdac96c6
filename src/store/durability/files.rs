//! [`Files`]: a store's directory, with its journal and its snapshots.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tracing::warn;

use parking_lot::Mutex;

use super::journal_health::{Health, JournalStatus};
use super::journal_writer::{JournalGuard, JournalWriter};
use super::snapshots::{SaveState, SnapshotInfo, Snapshots};
use super::space::Allowance;
use crate::budget::Charge;
use crate::persist::disk::Directory;
use crate::persist::journal::Position;
use crate::store::data::{Live, Pause};
use crate::store::options::Options;

pub(crate) struct Files {
    /// The cache that they record.
    pub(in crate::store) live: Live,
    pub directory: Arc<Directory>,
    pub journal: JournalWriter,
    pub snapshots: Snapshots,
    pub(super) allowance: Allowance,
    /// Their size when it was last measured, against the budget of all the caches' files.
    pub(super) charge: Mutex<Charge>,
    pub(super) health: Health,
    /// Set if they came from a server with no journal. The next snapshot clears it.
    pub(in crate::store) is_behind: AtomicBool,
}

/// How the directory stands, for the store that goes on in it.
pub(crate) struct FilesState {
    /// The snapshot that a restart would load, or 0.
    pub snapshot: u64,
    /// Where a restart would end. `None` for an empty cache.
    pub end: Option<Position>,
    pub journal_bytes: u64,
    /// If not, the files are behind the cache.
    pub is_journalled: bool,
    pub damaged_segments: Vec<String>,
}

/// While it lives, no operation runs: each holds the journal's lock, or has entered the gate.
pub(crate) struct Freeze<'a> {
    pub pause: Pause<'a>,
    pub journal: JournalGuard<'a>,
}

impl Files {
    /// `last` is the newest snapshot, and `is_saved` tells whether the dataset is the same as that.
    pub(in crate::store) fn new(
        live: Live,
        directory: Arc<Directory>,
        state: FilesState,
        (last, is_saved): (Option<SnapshotInfo>, bool),
    ) -> Self {
        let (dataset, mode) = (live.dataset(), live.factory.options.journal);
        let journal =
            JournalWriter::new(directory.clone(), mode, &dataset, state.end, state.journal_bytes);
        let saved = is_saved.then(|| dataset.cache.raw().fingerprint());
        let saves = SaveState { saved, damaged_segments: state.damaged_segments, failure: None };
        let snapshots = Snapshots::new(directory.clone(), last, saves);
        let (allowance, health) = (Allowance::default(), Health::new(dataset.clock().clone()));
        let is_behind = AtomicBool::new(journal.is_on() && !state.is_journalled);
        let charge = live.factory.options.budgets.files.charge(0).into();
        Self { live, directory, journal, snapshots, allowance, charge, health, is_behind }
    }

    pub(in crate::store) fn options(&self) -> &Options {
        &self.live.factory.options
    }

    /// Waits for the operations that are running.
    pub(in crate::store) fn freeze(&self) -> Freeze<'_> {
        let journal = self.journal.lock();
        Freeze { pause: self.live.gate.pause(), journal }
    }

    /// Whether a restart would find every change.
    pub fn hold_every_change(&self) -> bool {
        self.journal.is_on() && !self.is_behind.load(Relaxed)
    }

    /// Call this before the first request, so that the next start can tell how this run ended.
    pub fn mark_running(&self) {
        let _in_log = self.options().span.enter();
        if let Err(error) = self.directory.keep_settings() {
            warn!(%error, "cannot save the cache's settings; trying again every second");
        }
        if self.options().is_persistent
            && let Err(error) = self.directory.mark_running(self.hold_every_change())
        {
            warn!(%error, "cannot note this run; the next start may not tell whether it crashed");
        }
    }

    /// Lets another server have the directory, once nothing is being saved in it.
    pub fn release(&self) {
        let _saving = self.snapshots.state.lock();
        self.directory.release();
    }

    pub fn journal_status(&self) -> JournalStatus {
        self.health.status(self.journal.bytes())
    }

    /// Waiting until the journal is as large as a snapshot keeps saving in proportion to writing.
    pub fn journal_is_large(&self) -> bool {
        let max_size = self.options().journal_max_size;
        self.journal.bytes() > max_size.max(self.snapshots.last_size())
    }

    /// Whether the contents, the order or the limits differ from the newest snapshot's. `None` during
    /// a save or a restore.
    pub fn have_unsaved_changes(&self) -> Option<bool> {
        let state = self.snapshots.state.try_lock()?;
        Some(state.saved != Some(self.live.dataset().cache.raw().fingerprint()))
    }

    /// The free space, if there is a journal to keep some for and the disk tells.
    pub(super) fn free_for_journal(&self) -> Option<u64> {
        self.journal.is_on().then(|| self.directory.free_bytes()).flatten()
    }
}
