//! [`Store`]: one keyspace. It shares nothing with another but the process's memory.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::time::Duration;

use super::copy::save_and_close;
use super::data::{Caller, Dataset, Executed, Factory, KeyFilter, Logged, Op, Watchers};
use super::durability::{
    Files, Found, JournalThread, Saving, SnapshotInfo, commit, commit_clear, commit_resize,
    recover, resize_change, restore_named, restore_sent,
};
use super::error::StoreError;
use super::options::Options;
use crate::budget::Budget;
use crate::cache::LimitChange;
use crate::cache_name::CacheName;
use crate::persist::disk::Directory;

/// A call that a copy holds up looks again this often.
const HOLD_STEP: Duration = Duration::from_millis(5);
/// A batch is delayed once for each this many operations, up to the longest delay.
const OPS_PER_DELAY: usize = 128;
const LONGEST_DELAY: Duration = Duration::from_millis(250);

pub(crate) struct Store {
    pub files: Arc<Files>,
    /// Without it, a journalled write waits for the disk on its caller's thread.
    journal_thread: Option<JournalThread>,
    /// In its directory, at this start.
    pub found: Found,
    /// The counts of its Watch streams and of its listings.
    pub watches: Arc<Budget>,
    pub listings: Arc<Budget>,
    /// Entries that the memory limit has taken since the start.
    pub shed_entries: AtomicU64,
}

impl Store {
    pub fn recover(directory: Arc<Directory>, factory: Factory) -> anyhow::Result<Self> {
        recover(directory, factory).map(|(files, found)| Self { found, ..Self::new(files) })
    }

    pub fn new(files: Files) -> Self {
        let options = files.options();
        Self {
            watches: Budget::new("watchers", options.max_watchers),
            listings: Budget::new("listings", options.max_listings),
            shed_entries: 0.into(),
            found: Found::default(),
            journal_thread: None,
            files: files.into(),
        }
    }

    /// Call this before async threads use it.
    pub fn start(mut self) -> Arc<Self> {
        self.journal_thread =
            self.files.journal.is_on().then(|| JournalThread::new(self.files.clone()));
        Arc::new(self)
    }

    pub fn name(&self) -> &CacheName {
        &self.files.options().name
    }

    pub fn factory(&self) -> &Factory {
        &self.files.live.factory
    }

    pub fn options(&self) -> &Options {
        self.files.options()
    }

    /// About what the entries weigh that restores have loaded and not yet swapped in.
    pub fn incoming_weight(&self) -> u64 {
        self.files.live.incoming.weight()
    }

    /// The present one. It stays readable after a restore has replaced it.
    pub fn dataset(&self) -> Arc<Dataset> {
        self.files.live.dataset()
    }

    pub fn watchers(&self) -> &Arc<Watchers> {
        &self.files.live.factory.watchers
    }

    /// Whether it has stopped, or been handed over or deleted.
    pub fn is_closed(&self) -> bool {
        self.files.live.gate.check_open().is_err()
    }

    pub fn deleted(&self) -> impl Future<Output = ()> + use<> {
        self.files.live.gate.deleted.clone().cancelled_owned()
    }

    /// Whether a copy is slowing its calls down.
    pub fn is_slowed(&self) -> bool {
        !self.files.live.gate.delay().is_zero() || self.factory().changed_keys.slows_writes()
    }

    /// Waits while a copy has it frozen.
    pub async fn resumed(&self) {
        self.files.live.gate.resumed().await;
    }

    /// Runs `ops` in order, with an outcome for each, and leaves the rest there once entries of about
    /// `found_bytes` have been found. If it refuses them, all stay there.
    pub async fn execute(
        &self,
        ops: &mut Vec<Op>,
        found_bytes: Option<usize>,
        caller: Caller,
    ) -> Executed {
        let live = &self.files.live;
        // Or a call that is for another shard would first wait here.
        live.factory.check_takes(ops)?;
        let delay = live.gate.delay() * ops.len().div_ceil(OPS_PER_DELAY) as u32;
        let mut waited = delay.min(LONGEST_DELAY);
        if !waited.is_zero() {
            tokio::time::sleep(waited).await;
        }
        while live.factory.changed_keys.holds_up(ops, waited) && !self.is_closed() {
            caller.check()?;
            tokio::time::sleep(HOLD_STEP).await;
            waited += HOLD_STEP;
        }
        if let Some(thread) = self.journal_thread.as_ref().filter(|_| self.needs_journal(ops)) {
            let count = |bytes| live.borrow_dataset().count_until_found(ops, bytes);
            let count = found_bytes.map_or(ops.len(), count);
            return thread.execute(ops, count, caller).await;
        }
        loop {
            caller.check()?;
            match self.execute_here(ops, found_bytes) {
                Err(StoreError::Paused) => self.resumed().await,
                outcomes => return outcomes,
            }
        }
    }

    /// As [`Self::execute`], or `None` with nothing run if that might have to wait.
    #[inline]
    pub fn try_execute(&self, ops: &mut Vec<Op>, found_bytes: Option<usize>) -> Option<Executed> {
        let live = &self.files.live;
        let may_wait = live.factory.changed_keys.is_on() || self.needs_journal(ops);
        let outcomes = (!may_wait).then(|| live.run(ops, found_bytes));
        outcomes.filter(|outcomes| !matches!(outcomes, Err(StoreError::Paused)))
    }

    /// On this thread, even if it waits for the disk. A group for the journal runs whole.
    pub(super) fn execute_here(&self, ops: &mut Vec<Op>, found_bytes: Option<usize>) -> Executed {
        match self.needs_journal(ops) {
            true => commit(&self.files, &mut std::mem::take(ops), &[]),
            false => self.files.live.run(ops, found_bytes),
        }
    }

    #[inline]
    fn needs_journal(&self, ops: &[Op]) -> bool {
        self.files.journal.is_on() && ops.iter().any(Op::is_write)
    }

    /// Returns how many entries were removed. This and all that follow can block.
    pub fn clear(&self, filter: &KeyFilter, caller: &Caller) -> Result<usize, StoreError> {
        commit_clear(&self.files, filter, caller)
    }

    /// Returns how many entries were evicted.
    pub fn resize(&self, change: LimitChange, caller: &Caller) -> Result<usize, StoreError> {
        commit_resize(&self.files, change, caller)
    }

    /// Tells any standby the limits, for when they did not come from a resize.
    pub fn log_limits(&self) {
        if let Some(mut log) = self.factory().append_to_log() {
            log.change(&Logged::Change(resize_change(self.dataset().target_limits())), None, 0);
        }
    }

    /// Tells any standby what the policy has learned from misses, which the standby never sees.
    pub fn log_tuning(&self) {
        if let Some(policy) = self.dataset().cache.raw().summarize().policy
            && let Some(mut log) = self.factory().append_to_log()
        {
            log.hint(&Logged::Window(policy.window_share.to_bits()));
        }
    }

    /// Returns once the operations that are running have ended.
    pub fn finish_operations(&self) {
        drop(self.files.freeze());
    }

    pub fn save(&self) -> Result<SnapshotInfo, StoreError> {
        Saving::lock(self.persistent_files()?)?.save()
    }

    /// Replaces the dataset with the named snapshot, or the newest if `name` is empty.
    pub fn restore(&self, name: &str, caller: &Caller) -> Result<SnapshotInfo, StoreError> {
        restore_named(self.persistent_files()?, name, caller)
    }

    /// As [`Self::restore`], from a file that is not in the directory.
    pub fn restore_from(
        &self,
        source: impl Read,
        caller: &Caller,
    ) -> Result<SnapshotInfo, StoreError> {
        restore_sent(&self.files, source, caller)
    }

    /// Saves the cache as it is after the last operation, and refuses all later ones. It serves on
    /// until `may_end` agrees.
    pub fn stop(&self, may_end: &dyn Fn() -> bool) -> Result<(), StoreError> {
        save_and_close(&self.files, may_end)
    }

    /// Refuses all later operations, if `remove_files` succeeds. That runs while no file changes.
    pub(super) fn delete(
        &self,
        caller: &Caller,
        remove_files: impl FnOnce() -> io::Result<()>,
    ) -> Result<(), StoreError> {
        let (_saving, mut freeze) = (Saving::lock(&self.files)?, self.files.freeze());
        caller.check()?;
        remove_files().map_err(StoreError::directory)?;
        self.factory().log_wide_change(&Logged::Deleted);
        self.files.live.gate.deleted.cancel();
        freeze.pause.close();
        freeze.journal.segments.abandon("the cache has been deleted");
        self.files.directory.release();
        Ok(())
    }

    /// Frees the entries, if it is closed.
    pub fn discard(&self) {
        if self.is_closed() {
            self.files.live.discard();
        }
    }

    fn persistent_files(&self) -> Result<&Files, StoreError> {
        self.files.options().is_persistent.then_some(&*self.files).ok_or(StoreError::NotPersistent)
    }
}
