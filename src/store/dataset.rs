//! The cache of records, and running operations on it. Nothing here touches a file.

use std::hash::RandomState;
use std::io::Write;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use smallvec::SmallVec;

use super::advice::{Advice, AdvisedCache, Advisor};
use super::error::StoreError;
use super::ops::{Condition, Entry, KeyFilter, Op, Outcome};
use super::record::{ENTRY_OVERHEAD, Record};
use crate::cache::{
    Cache, CacheStats, Clock, Item, KeyHash, Limits, Listing, Moment, Policy, PutResult,
    StripeStats, Version,
};
use crate::persist::SnapshotError;
use crate::persist::snapshot::Capture;
use crate::slot::slot;

/// Keys come from the network, so they are hashed with SipHash under a random key.
pub(super) type RecordCache = Cache<Record, (), RandomState>;

/// How long [`Dataset::free`] waits for requests before it leaves the work to another thread.
const FREE_WAIT: Duration = Duration::from_millis(100);

/// All that a restore replaces, which is why the statistics start again from zero.
pub(crate) struct Dataset {
    pub(super) cache: RecordCache,
    null_hits: AtomicU64,
    advisor: Advisor,
    /// After `cache`, so that its channel closes only once that handle is gone.
    dropped: OnceLock<mpsc::Sender<()>>,
}

pub(crate) struct Stats {
    pub counters: CacheStats,
    pub null_hits: u64,
}

/// Looking at it. Changes go through the store, which journals them.
impl Dataset {
    pub fn len(&self) -> usize {
        self.cache.len()
    }

    pub fn used_bytes(&self) -> u64 {
        self.cache.weight()
    }

    pub fn limits(&self) -> Limits {
        self.cache.raw().limits()
    }

    /// What a put must fit: during a shrink, the limits that it is heading for.
    pub fn target_limits(&self) -> Limits {
        self.cache.raw().target_limits()
    }

    pub fn policy(&self) -> Policy {
        self.cache.policy()
    }

    pub fn stats(&self) -> Stats {
        // Read first, so that it is never ahead of the hits.
        let null_hits = self.null_hits.load(Relaxed);
        Stats { counters: self.cache.stats(), null_hits }
    }

    pub fn stripe_stats(&self) -> StripeStats {
        self.cache.raw().stripe_stats()
    }

    pub fn peek(&self, key: &str) -> Option<Entry> {
        self.cache.raw().peek(self.cache.raw().hash(key), key, Entry::copy_of)
    }

    /// A copy of the records under `prefix`, most recently used first.
    pub fn list(&self, prefix: &str) -> Listing<Record> {
        self.cache.raw().list(|record, ()| record.key().starts_with(prefix).then(|| record.clone()))
    }

    pub fn changed_since(&self, version: Version) -> bool {
        self.cache.raw().changed_since(version)
    }

    pub fn export_snapshot(&self, out: impl Write) -> Result<(), SnapshotError> {
        Capture::of(&self.cache).write_to(out).map(drop)
    }

    pub fn sizing_advice(&self) -> Advice {
        self.advisor.advise(self)
    }

    /// Lets old traffic fade from the advice. Call it every second or so.
    pub fn age_sizing_advice(&self) {
        self.advisor.tick(self);
    }
}

impl Dataset {
    pub(super) fn new(cache: RecordCache) -> Self {
        let advisor = Advisor::new(cache.raw().clock().clone());
        Self { cache, null_hits: AtomicU64::new(0), advisor, dropped: OnceLock::new() }
    }

    #[inline]
    pub(super) fn clock(&self) -> &Clock {
        self.cache.raw().clock()
    }

    /// The least and the most that a snapshot of it would take.
    pub(super) fn snapshot_size(&self) -> RangeInclusive<u64> {
        let len = self.len() as u64;
        let data = self.used_bytes().saturating_sub(len * ENTRY_OVERHEAD as u64);
        // Each entry adds flags and lengths, and perhaps an expiry and a policy hint.
        data + 3 * len..=data + 20 * len
    }

    /// Frees a dataset that has been replaced, once its last user is done. Freeing every entry is
    /// slow, so it is not left to a request that happens to finish last.
    pub(super) fn free(self: Arc<Self>) {
        let (cache, (sender, dropped)) = (self.cache.clone(), mpsc::channel());
        self.dropped.get_or_init(|| sender);
        drop(self);
        if dropped.recv_timeout(FREE_WAIT) == Err(RecvTimeoutError::Timeout) {
            // Without a thread, the last user frees it after all.
            let _ = thread::Builder::new().name("warmcache-free".into()).spawn(move || {
                let _ = dropped.recv();
                drop(cache);
            });
        }
    }

    /// Hashes the keys, and has their entries loaded a few operations ahead.
    #[inline]
    pub(super) fn with_hashes<L: AsRef<[Op]> + IntoIterator>(
        &self,
        ops: L,
    ) -> impl Iterator<Item = (L::Item, KeyHash)> {
        const GROUP: usize = 32;
        let hashes: SmallVec<[_; GROUP]> =
            ops.as_ref().iter().map(|op| self.cache.raw().hash(op.key())).collect();
        ops.into_iter().enumerate().map(move |(index, op)| {
            if index % GROUP == 0 && hashes.len() > 1 {
                hashes[index..]
                    .iter()
                    .take(GROUP)
                    .for_each(|&hash| self.cache.raw().prefetch(hash));
            }
            (op, hashes[index])
        })
    }

    /// Gives a put's record to the cache, which saves counting a reference.
    #[inline]
    pub(super) fn run(&self, op: Op, hash: KeyHash) -> Result<Outcome, StoreError> {
        let Op::Put { record, ttl, condition } = op else { return self.run_borrowed(&op, hash) };
        let deadline = self.cache.raw().deadline_for(ttl);
        self.put(Entry { record, deadline }, hash, condition.as_ref())
    }

    #[inline]
    pub(super) fn run_borrowed(&self, op: &Op, hash: KeyHash) -> Result<Outcome, StoreError> {
        Ok(match op {
            Op::Get { key } => Outcome { applied: false, found: self.get(key, hash) },
            Op::Peek { key } => Outcome {
                applied: false,
                found: self.cache.raw().peek(hash, &key[..], Entry::copy_of),
            },
            Op::Put { record, ttl, condition } => {
                let deadline = self.cache.raw().deadline_for(*ttl);
                self.put(Entry { record: record.clone(), deadline }, hash, condition.as_ref())?
            }
            Op::Remove { key, condition } => self.remove_if(key, hash, |current| {
                Condition::holds(condition.as_ref(), Some(current))
            }),
            Op::SetTtl { key, ttl } => self.set_deadline(key, hash, self.clock().deadline(*ttl)),
        })
    }

    #[inline]
    fn get(&self, key: &str, hash: KeyHash) -> Option<Entry> {
        let found = self.cache.raw().get(hash, key, Entry::copy_of);
        if found.as_ref().is_some_and(|found| found.record.value().is_none()) {
            self.null_hits.fetch_add(1, Relaxed);
        }
        self.advisor.observe(hash.bits(), self);
        found
    }

    #[inline]
    pub(super) fn put(
        &self,
        new: Entry,
        hash: KeyHash,
        condition: Option<&Condition>,
    ) -> Result<Outcome, StoreError> {
        let item = Item { key: new.record, value: (), deadline: new.deadline };
        let mut kept = None;
        let put = self.cache.raw().put_if(hash, item, |current| {
            let met = Condition::holds(condition, current.as_ref().map(|item| item.key));
            if !met {
                kept = current.map(Entry::copy_of);
            }
            met
        });
        match put {
            PutResult::Inserted => Ok(Outcome { applied: true, found: None }),
            PutResult::Replaced(old) => {
                Ok(Outcome { applied: true, found: Some(Entry::from_item(old)) })
            }
            PutResult::Declined => Ok(Outcome { applied: false, found: kept }),
            PutResult::TooHeavy(_, error) => Err(error.into()),
        }
    }

    /// What a write does whose condition is not met: it reclaims the key if that has expired.
    pub(super) fn decline(&self, key: &str, hash: KeyHash) -> Outcome {
        self.remove_if(key, hash, |_| false)
    }

    fn remove_if(&self, key: &str, hash: KeyHash, allow: impl FnOnce(&Record) -> bool) -> Outcome {
        let mut found = None;
        let removed = self.cache.raw().remove_if(hash, key, |current| {
            let met = allow(current.key);
            found = Some(Entry::copy_of(current));
            met
        });
        Outcome { applied: removed.is_some(), found }
    }

    pub(super) fn set_deadline(&self, key: &str, hash: KeyHash, deadline: Moment) -> Outcome {
        let applied = self.cache.raw().set_deadline(hash, key, deadline);
        Outcome { applied, found: None }
    }

    pub(super) fn clear(&self, filter: &KeyFilter) -> usize {
        if filter.prefix.is_empty() && filter.slots.is_none() {
            return self.cache.raw().clear();
        }
        self.cache.clear_where(|record, ()| {
            let in_slots = |(count, slots): &(_, Vec<u32>)| {
                slots.binary_search(&slot(record.key(), *count)).is_ok()
            };
            record.key().starts_with(&filter.prefix) && filter.slots.as_ref().is_none_or(in_slots)
        })
    }
}

impl AdvisedCache for Dataset {
    fn requests(&self) -> u64 {
        self.cache.stats().requests
    }

    /// The entry limit, or as many entries of the present mean size as fit the byte limit.
    fn capacity(&self) -> u64 {
        let limits = self.cache.raw().limits();
        let mean_weight = self.cache.weight() as f64 / self.cache.len().max(1) as f64;
        limits.max_capacity.min((limits.max_weight as f64 / mean_weight) as u64).max(1)
    }
}

impl Entry {
    #[inline]
    fn copy_of(item: Item<&Record, &()>) -> Self {
        Self { record: item.key.clone(), deadline: item.deadline }
    }

    #[inline]
    fn from_item(item: Item<Record, ()>) -> Self {
        Self { record: item.key, deadline: item.deadline }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Tells which thread dropped it.
    struct Probe(mpsc::Sender<thread::ThreadId>);

    impl Drop for Probe {
        fn drop(&mut self) {
            self.0.send(thread::current().id()).unwrap();
        }
    }

    fn probed() -> (Arc<Dataset>, mpsc::Receiver<thread::ThreadId>) {
        let (sender, freed_by) = mpsc::channel();
        let probe = Probe(sender);
        let builder = Cache::builder().max_capacity(1).hasher(RandomState::new());
        let cache = builder.removal_listener(move |_, _, _| _ = &probe).build().unwrap();
        (Arc::new(Dataset::new(cache)), freed_by)
    }

    #[test]
    fn an_unused_dataset_is_freed_at_once() {
        let (dataset, freed_by) = probed();
        dataset.free();
        assert_eq!(freed_by.try_recv(), Ok(thread::current().id()));
    }

    #[test]
    fn a_request_that_outlasts_a_restore_does_not_free_the_old_dataset() {
        let (dataset, freed_by) = probed();
        let request = dataset.clone();
        dataset.free();
        assert!(freed_by.try_recv().is_err());
        drop(request);
        assert_ne!(freed_by.recv().unwrap(), thread::current().id());
    }
}
