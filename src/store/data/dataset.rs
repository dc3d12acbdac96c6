//! The cache of records, with its leases and statistics. Nothing here touches a file.

use std::io::Write;
use std::ops::{Range, RangeInclusive};
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, OnceLock};
use std::thread;
use std::time::Duration;

use smallvec::SmallVec;

use super::clears::{Clear, Clears};
use super::leases::{KeyLock, LeaseStats, LeaseToken, Leases};
use super::listings::{CallersListings, ListingRoom, Remaining, SharedListing};
use super::memory_limit::MemoryLimit;
use super::ops::{Entry, KeyFilter, Op};
use super::record::{ENTRY_OVERHEAD, Record, RecordCache, TAG_OVERHEAD};
use super::tag_index::TagIndex;
use crate::cache::{CacheStats, Clock, ClockReading, KeyHash, Limits, Listing, Policy, UnixNanos};
use crate::persist::SnapshotError;
use crate::persist::journal::Change;
use crate::persist::snapshot::{self, Capture, Header, SnapshotEntry};
use crate::persist::tags::Tags;
use crate::slot::SlotSet;
use crate::store::budgets::StoreBudgets;
use crate::store::error::StoreError;
use crate::store::insight::{
    Advice, AdvisedCache, Advisor, HotKeys, Timeline, Traffic, Usage, UsageCount, UsageQuery,
};

/// How long [`Dataset::free`] waits for requests before it leaves the work to another thread.
const FREE_WAIT: Duration = Duration::from_millis(100);

/// All that a restore replaces, which is why the statistics start again from zero.
pub(crate) struct Dataset {
    pub cache: RecordCache,
    pub(in crate::store) leases: Leases,
    pub(in crate::store) clears: Clears,
    pub(in crate::store) tags: Arc<TagIndex>,
    callers_listings: CallersListings,
    null_hits: AtomicU64,
    invalidations: AtomicU64,
    advisor: Advisor,
    pub(in crate::store) traffic: Traffic,
    timeline: Timeline,
    memory: Option<Arc<dyn MemoryLimit>>,
    /// Closes when the dataset is dropped. It comes after `cache`, so that is dropped first.
    dropped: OnceLock<mpsc::Sender<()>>,
}

pub(crate) struct Stats {
    pub counters: CacheStats,
    pub null_hits: u64,
    pub writes: u64,
    /// Of one tag each.
    pub invalidations: u64,
}

/// What can make the cache evict.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Limit {
    Entries,
    Bytes,
    Memory,
}

impl Limit {
    /// As the statistics call it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Entries => "max_capacity",
            Self::Bytes => "max_bytes",
            Self::Memory => "memory_limit",
        }
    }
}

/// Outside the store, only look at it. Changes go through the store, which journals them.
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

    /// How many bytes of entries the memory limit has room for at present.
    pub fn memory_ceiling(&self) -> Option<u64> {
        Some(self.cache.raw().weight_ceiling()).filter(|&ceiling| ceiling != Limits::UNLIMITED)
    }

    pub fn has_tags(&self) -> bool {
        self.tags.len() > 0
    }

    pub fn policy(&self) -> Policy {
        self.cache.policy()
    }

    pub fn stats(&self) -> Stats {
        // Read before the hits, so that it never exceeds them.
        let null_hits = self.null_hits.load(Relaxed);
        let (writes, invalidations) = (self.traffic.writes(), self.invalidations.load(Relaxed));
        Stats { counters: self.cache.stats(), null_hits, writes, invalidations }
    }

    pub(in crate::store) fn reset_stats(&self) {
        self.cache.raw().reset_stats();
        self.invalidations.store(0, Relaxed);
    }

    /// The limit that is nearest, and how much of it is used, from 0 to 1.
    pub fn fullness(&self) -> (Limit, f64) {
        let (limits, bytes) = (self.limits(), self.used_bytes() as f64);
        let shares = [
            (Limit::Memory, bytes / self.cache.raw().weight_ceiling() as f64),
            (Limit::Bytes, bytes / limits.max_weight as f64),
            (Limit::Entries, self.len() as f64 / limits.max_capacity as f64),
        ];
        let nearer = |a: (Limit, f64), b: (Limit, f64)| if a.1 > b.1 { a } else { b };
        let (limit, share) = nearer(nearer(shares[0], shares[1]), shares[2]);
        (limit, share.min(1.0))
    }

    /// At least how long the least recently used entry has gone unused in this dataset.
    pub fn oldest_entry_age(&self) -> Option<Duration> {
        Some(self.timeline.age(self.cache.raw().oldest_stamp()?, self.clock().now()))
    }

    pub fn hot_keys(&self, limit: usize) -> HotKeys {
        self.traffic.hot_keys(limit)
    }

    pub fn lease_stats(&self) -> LeaseStats {
        self.leases.stats()
    }

    pub fn peek(&self, key: &str) -> Option<Entry> {
        let hash = self.cache.raw().hash(key);
        self.drop_if_invalidated(key, hash);
        self.current(key, hash)
    }

    /// How many of `ops` could find entries of `found_bytes` between them, as things stand.
    pub fn count_until_found(&self, ops: &[Op], found_bytes: usize) -> usize {
        let (mut found, mut largest_put) = (0, 0);
        let is_enough = |op: &Op| {
            found += self.peek(op.key()).map_or(0, |it| it.record.data_len()).max(largest_put);
            largest_put = largest_put.max(op.stored_len().unwrap_or(0));
            found >= found_bytes
        };
        ops.iter().position(is_enough).map_or(ops.len(), |last| last + 1)
    }

    /// The size of the entries that `ops` would find now, which stops growing at `enough`.
    pub fn found_len(&self, ops: &[Op], enough: usize) -> usize {
        let lens = ops.iter().filter_map(|op| self.peek(op.key())).map(|it| it.record.data_len());
        lens.scan(0, |sum, len| {
            (*sum < enough).then(|| {
                *sum += len;
                *sum
            })
        })
        .last()
        .unwrap_or(0)
    }

    /// Blocks until there is memory for a caller's listing or export.
    pub fn room_for_caller(&self) -> Result<ListingRoom, StoreError> {
        let Some(memory) = &self.memory else { return Ok(ListingRoom::default()) };
        let budget = &memory.budgets().copies;
        let room = self
            .callers_listings
            .wait(budget, || self.listing_size() + StoreBudgets::LISTING_BUFFERS);
        room.ok_or(StoreError::NoRoomForListing).inspect_err(|_| budget.note_refusal())
    }

    /// Most recently used first.
    pub fn list(&self, room: ListingRoom, keys: &KeyFilter) -> SharedListing<Listing<Record>> {
        let copy = |record: &Record, _: &()| keys.matches(record.key()).then(|| record.clone());
        self.share(room, || self.cache.raw().list(copy))
    }

    /// Returns how many of the entries that its header counts are left out.
    pub fn export_snapshot(
        &self,
        (room, slots): (ListingRoom, Option<&SlotSet>),
        out: impl Write,
    ) -> Result<u64, SnapshotError> {
        let (mut header, entries) = self.capture_slots(room, slots, self.clock().reading());
        // The format is chosen before the entries are seen. If no entry has tags now, any that was
        // copied with some has been changed since, and can be left out.
        header.has_tags = self.has_tags();
        let entries = entries.filter(|entry| header.has_tags || entry.tags.is_none());
        // Short of memory, the listing may drop entries after the header has counted them. Each is
        // replaced by one that has expired, which no restore keeps.
        let mut left_out = 0;
        let filler = || {
            left_out += 1;
            let entry = SnapshotEntry::new(Record::new("-", None)?, ());
            Some(SnapshotEntry { expires_at: Some(UnixNanos(1)), ..entry })
        };
        let entries = entries.chain(std::iter::from_fn(filler)).take(header.entries as usize);
        snapshot::write(out, &header, entries)?;
        Ok(left_out)
    }

    /// It reads every key, and blocks meanwhile.
    pub fn usage(&self, query: &UsageQuery, slots: Option<&SlotSet>) -> Usage {
        self.finish_removals();
        let mut count = UsageCount::new(query);
        self.cache.raw().visit_keys(|record| {
            if slots.is_none_or(|slots| slots.has_key(record.key())) {
                count.add_entry(record.key(), record.weight().into());
            }
        });
        self.traffic.visit_gets(|key, gets, is_hit| count.add_get(key, gets, is_hit));
        count.finish()
    }

    pub fn sizing_advice(&self) -> Advice {
        self.advisor.advise(self)
    }

    /// Lets time take effect on the leases and the statistics. Call it every second.
    pub fn tick(&self) {
        self.leases.sweep();
        self.tags.reclaim_soon(&self.cache);
        self.advisor.tick(self);
        self.traffic.tick();
        self.timeline.mark(self.cache.raw().upcoming_stamp(), self.clock().now());
    }

    pub(in crate::store) fn new(
        (cache, tags): (RecordCache, Arc<TagIndex>),
        memory: Option<Arc<dyn MemoryLimit>>,
    ) -> Self {
        let advisor = Advisor::new(cache.raw().clock().clone());
        let budget = memory
            .as_ref()
            .map_or(StoreBudgets::default().leases, |it| it.budgets().leases.clone());
        let leases = Leases::new(cache.raw().clock().clone(), budget);
        let (traffic, (clears, null_hits, invalidations, dropped)) =
            (Traffic::new(), Default::default());
        let timeline = Timeline::default();
        timeline.mark(cache.raw().upcoming_stamp(), cache.raw().clock().now());
        Self {
            cache,
            leases,
            clears,
            tags,
            callers_listings: Default::default(),
            null_hits,
            invalidations,
            advisor,
            traffic,
            timeline,
            memory,
            dropped,
        }
    }

    /// Waits while the server has another listing of its own, if it has a memory limit. A save must
    /// not wait for all of a slow move, nor a move for a slow save, so in the end both run.
    pub(in crate::store) fn own_room(&self) -> ListingRoom {
        let Some(memory) = &self.memory else { return ListingRoom::default() };
        let (budget, size) = (&memory.budgets().saves, || self.listing_size());
        ListingRoom::wait(budget, size).unwrap_or_else(|| ListingRoom::overdrawn(budget, size()))
    }

    /// Short of memory, it may come to have fewer entries than its header says.
    pub(in crate::store) fn capture(
        &self,
        room: ListingRoom,
        now: ClockReading,
    ) -> (Header, impl Iterator<Item = SnapshotEntry<Record, ()>> + use<>) {
        self.capture_slots(room, None, now)
    }

    fn capture_slots(
        &self,
        room: ListingRoom,
        slots: Option<&SlotSet>,
        now: ClockReading,
    ) -> (Header, impl Iterator<Item = SnapshotEntry<Record, ()>> + use<>) {
        let capture = self.share(room, || match (Capture::dated(&self.cache, now), slots) {
            (all, Some(slots)) => all.only(|record| slots.has_key(record.key())),
            (all, None) => all,
        });
        let header = Header { has_tags: true, ..capture.read(|capture| capture.header) };
        (header, capture.map(SnapshotEntry::with_own_tags))
    }

    /// The records whose last use has one of these stamps, least recent first.
    pub(in crate::store) fn list_used(&self, stamps: Range<u64>) -> SharedListing<Listing<Record>> {
        self.share(self.own_room(), || {
            self.cache.raw().list_between(stamps, |record| Some(record.clone())).reversed()
        })
    }

    /// The same in some slots, and only the most recent that fit in `most`.
    pub(in crate::store) fn list_used_in(
        &self,
        room: ListingRoom,
        (slots, stamps): (&SlotSet, Range<u64>),
        most: Limits,
    ) -> SharedListing<Listing<Record>> {
        self.share(room, || {
            let copy = |record: &Record| slots.has_key(record.key()).then(|| record.clone());
            let (mut listing, mut len, mut weight) =
                (self.cache.raw().list_between(stamps, copy), 0, 0);
            listing.keep_recent(|record| {
                (len, weight) = (len + 1, weight + u64::from(record.weight()));
                len <= most.max_capacity && weight <= most.max_weight
            });
            listing.reversed()
        })
    }

    fn listing_size(&self) -> u64 {
        self.cache.raw().listing_size()
    }

    fn share<T: Remaining>(&self, room: ListingRoom, make: impl FnOnce() -> T) -> SharedListing<T> {
        self.finish_removals();
        match &self.memory {
            Some(memory) => memory.listings().add(&self.cache, room, make),
            None => SharedListing::new(make(), room),
        }
    }

    #[inline]
    pub(in crate::store) fn clock(&self) -> &Clock {
        self.cache.raw().clock()
    }

    /// The least and the most that a snapshot of it would take.
    pub(in crate::store) fn snapshot_size(&self) -> RangeInclusive<u64> {
        let len = self.len() as u64;
        let overhead = self.len() * ENTRY_OVERHEAD + self.tags.len() * (TAG_OVERHEAD - 1);
        let data = self.used_bytes().saturating_sub(overhead as u64);
        // Each entry adds flags and lengths, and perhaps an expiry and a policy hint.
        data + 3 * len..=data + 20 * len
    }

    /// Frees a dataset that has been replaced, once its last user is done. Freeing every entry is
    /// slow, so it is not left to a request that happens to finish last.
    pub(in crate::store) fn free(self: Arc<Self>) {
        let (cache, (sender, dropped)) = (self.cache.clone(), mpsc::channel());
        self.dropped.get_or_init(|| sender);
        drop(self);
        if dropped.recv_timeout(FREE_WAIT) == Err(RecvTimeoutError::Timeout) {
            // If no thread can be started, the last request frees it.
            let _ = thread::Builder::new().name("warmcache-free".into()).spawn(move || {
                let _ = dropped.recv();
                drop(cache);
            });
        }
    }

    /// Hashes the keys, and has their entries loaded a few operations ahead.
    #[inline]
    pub(in crate::store) fn with_hashes<L: AsRef<[Op]> + IntoIterator>(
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

    #[inline]
    pub(super) fn current(&self, key: &str, hash: KeyHash) -> Option<Entry> {
        self.cache.raw().peek(hash, key, Entry::copy_of)
    }

    /// `None` unless it is a get that counts as a hit or a miss.
    #[cold]
    pub(in crate::store) fn would_hit(&self, op: &Op) -> Option<bool> {
        let Op::Get { key, options } = op else { return None };
        options.as_ref().is_none_or(|it| !it.is_repeat).then(|| self.peek(key).is_some())
    }

    /// Its key's lease, unless `op` is a fill that an invalidation has outdated.
    pub(in crate::store) fn standing_lease(&self, op: &Op) -> Option<LeaseToken> {
        let standing = self.leases.lock(op.key(), self.cache.raw().hash(op.key())).standing();
        standing.filter(|&standing| !self.outdates(op, standing))
    }

    pub(super) fn outdates(&self, op: &Op, standing: LeaseToken) -> bool {
        op.required_lease() == Some(standing) && self.leases.is_outdated(standing, op.new_tags())
    }

    /// While it is held, the key has no invalidated entry.
    #[inline(always)]
    pub(super) fn lock_key(&self, key: &str, hash: KeyHash) -> KeyLock<'_> {
        let lock = self.leases.lock(key, hash);
        self.drop_if_invalidated(key, hash);
        lock
    }

    /// Call this before a key is read.
    #[inline]
    pub(super) fn drop_if_invalidated(&self, key: &str, hash: KeyHash) {
        #[cold]
        fn drop_if_covered(Dataset { cache, tags, .. }: &Dataset, key: &str, hash: KeyHash) {
            let tagged =
                cache.raw().peek(hash, key, |it| it.key.has_tags().then(|| it.key.clone()));
            if let Some(number) =
                tagged.flatten().filter(|it| tags.covers(it)).map(|it| it.number())
            {
                cache.raw().clear_by_hash(hash.short(), |record| record.number() == number);
            }
        }
        if self.tags.is_pending() {
            drop_if_covered(self, key, hash);
        }
    }

    pub(in crate::store) fn invalidate(&self, tags: Tags<'_>, slots: Option<&SlotSet>) {
        self.leases.invalidate(tags, || self.tags.invalidate(tags, slots));
        self.invalidations.fetch_add(tags.iter().count() as u64, Relaxed);
        self.tags.reclaim_soon(&self.cache);
    }

    /// For one from the journal or the primary.
    pub(in crate::store) fn repeat_invalidation(&self, change: &Change<'_>) {
        match change {
            Change::Invalidate { tags } => self.invalidate(Tags(tags), None),
            Change::InvalidateIn { tags, slots } => {
                self.invalidate(Tags(tags), slots.parse().ok().as_ref());
            }
            _ => {}
        }
    }

    /// Promotes the entry, and counts a hit or a miss.
    #[inline]
    pub(super) fn get(&self, key: &str, hash: KeyHash) -> Option<Entry> {
        let found = self.cache.raw().get(hash, key, Entry::copy_of);
        if found.as_ref().is_some_and(|found| found.record.value().is_none()) {
            self.null_hits.fetch_add(1, Relaxed);
        }
        self.advisor.observe(hash.bits(), self);
        found
    }

    /// Makes a clear take effect. No operation may be running.
    pub(in crate::store) fn begin_clear(&self, filter: KeyFilter) -> Arc<Clear> {
        self.leases.void_where(|key| filter.matches(key));
        self.clears.begin(&self.cache, filter)
    }

    /// Blocks until the entries of all pending clears and invalidations are gone.
    pub fn finish_removals(&self) {
        self.tags.reclaim(&self.cache, u64::MAX);
        self.clears.apply_to_all(&self.cache);
    }

    /// Removes invalidated entries of up to about this weight. Returns whether there were any.
    pub fn reclaim_invalidated(&self, weight: u64) -> bool {
        let is_pending = self.tags.is_pending();
        self.tags.reclaim(&self.cache, weight.max(1));
        is_pending
    }

    /// The slow part, during which operations go on. Returns how many entries were removed.
    pub(in crate::store) fn finish_clear(&self, clear: &Arc<Clear>) -> usize {
        // Or it would count entries that were gone before it.
        self.tags.reclaim(&self.cache, u64::MAX);
        self.clears.finish(&self.cache, clear)
    }
}

impl AdvisedCache for Dataset {
    fn requests(&self) -> u64 {
        self.cache.stats().requests
    }

    /// The entry limit, or as many entries of the present mean size as there are bytes for.
    fn capacity(&self) -> u64 {
        let limits = self.cache.raw().limits();
        let mean_weight = self.cache.weight() as f64 / self.cache.len().max(1) as f64;
        let max_bytes = limits.max_weight.min(self.cache.raw().weight_ceiling());
        limits.max_capacity.min((max_bytes as f64 / mean_weight) as u64).max(1)
    }
}

#[cfg(test)]
mod tests {
    use std::hash::RandomState;

    use super::*;
    use crate::Cache;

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
        (Arc::new(Dataset::new((cache, Arc::default()), None)), freed_by)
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
