//! The live cache and what makes it durable. Nothing here is async but the journal's queue, so the
//! fault tests drive the real code on a simulated disk.
//!
//! Lock order: `saving`, `open`, `journal`, then the cache's own.

mod advice;
mod commit;
mod error;
mod events;
#[cfg(test)]
mod fault_tests;
mod journal_thread;
mod ops;
mod record;
mod recovery;
#[cfg(test)]
mod recovery_tests;
mod snapshots;
#[cfg(test)]
mod test_support;

use std::hash::RandomState;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::{ArcSwap, Guard};
pub(crate) use error::StoreError;
pub(crate) use events::{Event, Watchers};
pub(crate) use journal_thread::JournalThread;
pub(crate) use ops::{Condition, Dataset, Entry, KeyFilter, Op, Outcome};
use parking_lot::{Mutex, MutexGuard, RwLock, RwLockReadGuard};
pub(crate) use record::{MAX_KEY_LEN, Record};
use snapshots::SaveState;
pub(crate) use snapshots::{SaveStatus, SnapshotInfo};
use tracing::{error, info};

use crate::cache::{LimitChange, Limits};
use crate::persist::disk::Directory;
use crate::persist::journal::{Batch, Change, Journal};
use crate::{Cache, CacheBuilder, Clock, Policy};

/// Keys come from the network, so they are hashed with SipHash under a random key.
pub(crate) type RecordCache = Cache<Record, (), RandomState>;
pub(crate) type Outcomes = Vec<Result<Outcome, StoreError>>;

pub(crate) const DEFAULT_LIMITS: Limits = Limits { max_capacity: 1_000_000, max_weight: 1 << 30 };

/// The record's prefix (10), its node (32), its place in the table, and the allocator's rounding.
const ENTRY_OVERHEAD: usize = 64;

#[inline]
pub(crate) fn weigh(record: &Record) -> u32 {
    (record.data_len() + ENTRY_OVERHEAD) as u32
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JournalMode {
    /// Snapshots only.
    Off,
    /// Each change is handed to the OS before it is acknowledged.
    Write,
    /// Each change is synced to disk before it is acknowledged.
    Fsync,
}

#[derive(Clone)]
pub(crate) struct Options {
    /// Limits given as flags, which override saved ones.
    pub limits: LimitChange,
    pub policy: Option<Policy>,
    pub default_ttl: Option<Duration>,
    pub snapshot_keep: usize,
    pub max_snapshot_age: Option<Duration>,
    pub journal: JournalMode,
    pub journal_max_size: u64,
    pub clock: Clock,
    pub watchers: Arc<Watchers>,
}

impl Options {
    fn batch(&self) -> Batch {
        Batch::new(self.clock.reading().wall)
    }

    /// Every segment begins with the limits, so that they outlive the loss of a snapshot.
    fn first_batch(&self, cache: &RecordCache) -> Batch {
        self.batch().with(&resize_change(cache.raw().target_limits()))
    }

    fn builder(
        &self,
        limits: LimitChange,
        policy: Option<Policy>,
    ) -> CacheBuilder<Record, (), RandomState> {
        let watchers = self.watchers.clone();
        let mut builder = Cache::builder()
            .hasher(RandomState::new())
            .clock(self.clock.clone())
            .prefetcher(Record::prefetch)
            .limits(limits)
            .weigher(|record, ()| weigh(record))
            .removal_listener(move |record, (), cause| watchers.publish(record, cause));
        if let Some(policy) = policy {
            builder = builder.policy(policy);
        }
        if let Some(ttl) = self.default_ttl {
            builder = builder.default_ttl(ttl);
        }
        builder
    }
}

pub(crate) struct Store {
    /// Read by every request, and replaced by a restore.
    dataset: ArcSwap<Dataset>,
    /// Operations hold it shared. Closing takes it exclusively, so the final snapshot follows them.
    open: RwLock<bool>,
    /// Held from a change's append until it is applied, so the journal's order is the cache's.
    journal: Option<Mutex<Journal>>,
    /// Held for a whole save or restore, so that they never overlap.
    saving: Mutex<SaveState>,
    /// The limit flags that no resize has superseded. They still override a restored snapshot's.
    limit_overrides: Mutex<LimitChange>,
    status: ArcSwap<SaveStatus>,
    pub journal_status: JournalStatus,
    /// Whether the start found nothing to restore.
    pub started_blank: bool,
    directory: Arc<Directory>,
    options: Options,
}

#[derive(Default)]
pub(crate) struct JournalStatus {
    /// What a restart would replay: the bytes written since the last snapshot began.
    pub bytes: AtomicU64,
    pub failures: AtomicU64,
    pub failing: AtomicBool,
}

impl Store {
    #[inline]
    pub fn dataset(&self) -> Guard<Arc<Dataset>> {
        self.dataset.load()
    }

    pub fn is_journalled(&self) -> bool {
        self.journal.is_some()
    }

    #[inline]
    fn enter(&self) -> Result<RwLockReadGuard<'_, bool>, StoreError> {
        // While `close` waits for the lock, refuse instead of blocking an async thread behind it.
        self.open.try_read().filter(|open| **open).ok_or(StoreError::Closed)
    }

    /// Waits for the operations under way, and refuses all later ones.
    pub fn close(&self) {
        *self.open.write() = false;
    }

    /// Whether [`Self::execute`] would wait for the disk.
    #[inline]
    pub fn would_block(&self, ops: &[Op]) -> bool {
        self.is_journalled() && ops.iter().any(Op::is_write)
    }

    /// Runs `ops` in order, with an outcome for each. If this fails, none has run.
    pub fn execute(&self, ops: Vec<Op>) -> Result<Outcomes, StoreError> {
        let _open = self.enter()?;
        let mut outcomes = Vec::with_capacity(ops.len());
        match self.journal.as_ref().filter(|_| self.would_block(&ops)) {
            None => {
                let dataset = self.dataset();
                outcomes.extend(dataset.with_hashes(ops).map(|(op, hash)| dataset.run(op, hash)));
            }
            Some(journal) => {
                let _ = self.accounted(&mut journal.lock(), |journal| {
                    commit::commit(journal, &self.dataset(), ops, |outcome| outcomes.push(outcome))
                });
            }
        }
        Ok(outcomes)
    }

    /// Returns how many entries were removed.
    pub fn clear(&self, filter: &KeyFilter) -> Result<usize, StoreError> {
        let _open = self.enter()?;
        let mut journal = self.lock_journal();
        let (slot_count, slots) =
            filter.slots.clone().map_or((0, Vec::new()), |(count, slots)| (count.get(), slots));
        self.append(&mut journal, &Change::Clear { prefix: &filter.prefix, slot_count, slots })?;
        Ok(self.dataset.load_full().clear(filter))
    }

    /// Returns how many entries were evicted.
    pub fn resize(&self, change: LimitChange) -> Result<usize, StoreError> {
        change.check()?;
        let _open = self.enter()?;
        let dataset = {
            let mut journal = self.lock_journal();
            let dataset = self.dataset.load_full();
            let limits = dataset.cache.raw().target_limits().changed(change);
            self.append(&mut journal, &resize_change(limits))?;
            dataset.cache.raw().set_target_limits(change);
            let mut flags = self.limit_overrides.lock();
            flags.max_capacity.take_if(|_| change.max_capacity.is_some());
            flags.max_weight.take_if(|_| change.max_weight.is_some());
            dataset
        };
        // Evictions need no place in the journal's order, so writes go on during a large shrink.
        Ok(dataset.cache.raw().shrink_to_target())
    }

    fn lock_journal(&self) -> Option<MutexGuard<'_, Journal>> {
        self.journal.as_ref().map(Mutex::lock)
    }

    fn append(
        &self,
        journal: &mut Option<MutexGuard<'_, Journal>>,
        change: &Change<'_>,
    ) -> Result<(), StoreError> {
        let Some(journal) = journal else { return Ok(()) };
        self.accounted(journal, |journal| Ok(journal.append(self.options.batch().with(change))?))
    }

    /// Runs `write`, keeping the journal's status and logging when failure starts and ends.
    fn accounted(
        &self,
        journal: &mut Journal,
        write: impl FnOnce(&mut Journal) -> Result<(), Arc<io::Error>>,
    ) -> Result<(), StoreError> {
        let status = &self.journal_status;
        let before = journal.len();
        if let Err(error) = write(journal) {
            status.failures.fetch_add(1, Relaxed);
            if !status.failing.swap(true, Relaxed) {
                error!(%error, "the journal cannot be written; refusing writes until it can");
            }
            return Err(StoreError::Journal(error));
        }
        let written = journal.len() - before;
        status.bytes.fetch_add(written, Relaxed);
        if written > 0 && status.failing.swap(false, Relaxed) {
            info!("the journal can be written again; accepting writes");
        }
        Ok(())
    }
}

fn resize_change(limits: Limits) -> Change<'static> {
    Change::Resize { max_capacity: limits.max_capacity, max_bytes: limits.max_weight }
}
