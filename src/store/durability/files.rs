//! [`Files`]: a store's directory, with its journal and its snapshots.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tracing::warn;

use super::inspector::Inspector;
use super::journal_health::{Health, JournalStatus};
use super::journal_writer::{JournalGuard, JournalWriter};
use super::snapshots::Snapshots;
use super::space::Allowance;
use crate::persist::disk::Directory;
use crate::store::data::{Live, Pause};
use crate::store::options::Options;

pub(crate) struct Files {
    /// What they describe.
    pub(in crate::store) live: Arc<Live>,
    pub directory: Arc<Directory>,
    pub journal: JournalWriter,
    pub snapshots: Snapshots,
    pub(in crate::store) inspector: Inspector,
    pub(super) allowance: Allowance,
    pub(super) health: Health,
    /// They lack changes that a server without a journal made, until the next snapshot.
    pub(in crate::store) is_behind: AtomicBool,
}

/// While it lives, no operation runs: each holds the journal's lock, or has entered the gate.
pub(crate) struct Freeze<'a> {
    pub pause: Pause<'a>,
    pub journal: JournalGuard<'a>,
}

impl Files {
    pub(in crate::store) fn new(
        live: Live,
        directory: Arc<Directory>,
        journal: JournalWriter,
        snapshots: Snapshots,
    ) -> Self {
        let (health, live) = (Health::new(live.factory.options.clock.clone()), Arc::new(live));
        let inspector = Inspector::new(directory.clone(), live.clone());
        let (allowance, is_behind) = Default::default();
        Self { live, directory, journal, snapshots, inspector, allowance, health, is_behind }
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

    /// Whether the contents, the order or the limits differ from the newest snapshot's.
    pub fn have_unsaved_changes(&self) -> bool {
        let state = self.snapshots.state.lock();
        state.saved != Some(self.live.dataset().cache.raw().fingerprint())
    }

    /// The free space, if there is a journal to keep some for and the disk tells.
    pub(super) fn free_for_journal(&self) -> Option<u64> {
        self.journal.is_on().then(|| self.directory.free_bytes()).flatten()
    }
}
