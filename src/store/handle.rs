//! [`Store`]: one keyspace. It shares nothing with another but the process's memory limit.

use std::io::{self, Read};
use std::sync::Arc;

use super::copy::save_and_close;
use super::data::{ChangedKeys, Dataset, Executed, Factory, KeyFilter, Op, Watchers};
use super::durability::{
    Files, JournalThread, Saving, SnapshotInfo, commit, commit_clear, commit_resize, recover,
    restore_named, restore_sent,
};
use super::error::StoreError;
use crate::cache::LimitChange;
use crate::persist::disk::Directory;

pub(crate) struct Store {
    pub files: Arc<Files>,
    /// Without it, a journalled write waits for the disk on its caller's thread.
    journal_thread: Option<JournalThread>,
    /// Its directory had never held entries, usable or not, before this start.
    pub is_new: bool,
}

impl Store {
    pub fn recover(directory: Directory, factory: Factory) -> anyhow::Result<Self> {
        recover(directory, factory).map(|(files, is_new)| Self { is_new, ..Self::new(files) })
    }

    pub fn new(files: Files) -> Self {
        Self { files: files.into(), journal_thread: None, is_new: false }
    }

    /// Call this before async threads use it.
    pub fn start(mut self) -> io::Result<Arc<Self>> {
        if self.files.journal.is_on() {
            self.journal_thread = Some(JournalThread::spawn(self.files.clone())?);
        }
        Ok(Arc::new(self))
    }

    /// The present one. It stays readable after a restore has replaced it.
    pub fn dataset(&self) -> Arc<Dataset> {
        self.files.live.dataset()
    }

    pub fn watchers(&self) -> &Arc<Watchers> {
        &self.files.live.factory.watchers
    }

    pub fn changed_keys(&self) -> &Arc<ChangedKeys> {
        &self.files.live.factory.changed_keys
    }

    /// Whether it has stopped, or been handed over.
    pub fn is_closed(&self) -> bool {
        self.files.live.gate.check_open().is_err()
    }

    /// Waits while a copy has it frozen.
    pub async fn resumed(&self) {
        self.files.live.gate.resumed().await;
    }

    /// Runs `ops` in order, with an outcome for each, and leaves the rest there once entries of about
    /// `found_bytes` have been found.
    pub async fn execute(&self, ops: &mut Vec<Op>, found_bytes: Option<usize>) -> Executed {
        let live = &self.files.live;
        if !live.gate.delay().is_zero() {
            tokio::time::sleep(live.gate.delay()).await;
        }
        if let Some(thread) = self.journal_thread.as_ref().filter(|_| self.needs_journal(ops)) {
            let count = |bytes| live.borrow_dataset().count_until_found(ops, bytes);
            let rest = ops.split_off(found_bytes.map_or(ops.len(), count));
            return thread.execute(std::mem::replace(ops, rest)).await;
        }
        loop {
            match self.execute_here(ops, found_bytes) {
                Err(StoreError::Paused) => self.resumed().await,
                outcomes => return outcomes,
            }
        }
    }

    /// As [`Self::execute`], or `None` with nothing run if that would have to wait.
    #[inline]
    pub fn try_execute(&self, ops: &mut Vec<Op>, found_bytes: Option<usize>) -> Option<Executed> {
        let must_wait = !self.files.live.gate.delay().is_zero() || self.needs_journal(ops);
        let outcomes = (!must_wait).then(|| self.files.live.run(ops, found_bytes));
        outcomes.filter(|outcomes| !matches!(outcomes, Err(StoreError::Paused)))
    }

    /// On this thread, even if it waits for the disk. A group for the journal runs whole.
    pub(super) fn execute_here(&self, ops: &mut Vec<Op>, found_bytes: Option<usize>) -> Executed {
        match self.needs_journal(ops) {
            true => commit(&self.files, &std::mem::take(ops)),
            false => self.files.live.run(ops, found_bytes),
        }
    }

    #[inline]
    fn needs_journal(&self, ops: &[Op]) -> bool {
        self.files.journal.is_on() && ops.iter().any(Op::is_write)
    }

    /// Returns how many entries were removed. This and all that follow can block.
    pub fn clear(&self, filter: &KeyFilter) -> Result<usize, StoreError> {
        commit_clear(&self.files, filter)
    }

    /// Returns how many entries were evicted.
    pub fn resize(&self, change: LimitChange) -> Result<usize, StoreError> {
        commit_resize(&self.files, change)
    }

    pub fn save(&self) -> Result<SnapshotInfo, StoreError> {
        Saving::lock(self.persistent_files()?)?.save()
    }

    /// Replaces the dataset with the named snapshot, or the newest if `name` is empty.
    pub fn restore(&self, name: &str) -> Result<SnapshotInfo, StoreError> {
        restore_named(self.persistent_files()?, name)
    }

    /// As [`Self::restore`], from a file that is not in the directory.
    pub fn restore_from(&self, source: impl Read) -> Result<SnapshotInfo, StoreError> {
        restore_sent(&self.files, source)
    }

    /// Saves the cache as it is after the last operation, and refuses all later ones.
    pub fn stop(&self) -> Result<(), StoreError> {
        save_and_close(&self.files)
    }

    fn persistent_files(&self) -> Result<&Files, StoreError> {
        self.files.options().is_persistent.then_some(&*self.files).ok_or(StoreError::NotPersistent)
    }
}
