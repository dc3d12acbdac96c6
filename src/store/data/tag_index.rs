//! Which entries have which tags, and the invalidations whose entries are still to be removed.
//!
//! Each tagged record gets the next *number* as it is stored. An invalidation only notes the number
//! that comes next, and so covers the records with its tag and a lower one. They are removed
//! afterwards, by way of the index. Meanwhile each call first removes any such entry of its own key,
//! and each put removes as much as it adds. So none is seen, and no live entry is evicted for one.
//!
//! The index has nothing for a tag but its entries, so a tag that is no longer used takes no memory.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::hash::{BuildHasher, RandomState};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release, SeqCst};
use std::thread;
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard, RwLock};

use super::record::{Record, RecordCache};
use crate::cache::KeyHash;
use crate::persist::snapshot::TagKeeper;
use crate::persist::tags::Tags;

/// The weight that is removed under one hold of the lock. It takes some tens of microseconds. The
/// tests' is one entry, so that calls often meet entries that are still to be removed.
pub(in crate::store) const STEP: u64 = if cfg!(test) { 1 } else { 16 << 10 };

#[derive(Default)]
pub(crate) struct TagIndex {
    hasher: RandomState,
    members: Mutex<Members>,
    /// By tag, the numbers that are covered and may still be in the cache.
    pending: RwLock<BTreeMap<Box<[u8]>, Range<u64>>>,
    /// Lets a call skip the lock while there are none.
    is_pending: AtomicBool,
    /// Held while entries are removed, so that a put does not miss those that are being removed.
    removing: Mutex<()>,
    has_thread: AtomicBool,
}

#[derive(Default)]
struct Members {
    /// The short hash of each one's key. A tree grows without the long pauses of a hash table.
    keys: BTreeMap<Member, u32>,
    last_number: u64,
}

/// A tag's hash and a record's number, which is in two parts to leave no padding.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Member(u32, u32, u32);

impl Member {
    fn new(tag: u32, number: u64) -> Self {
        Self(tag, (number >> 32) as u32, number as u32)
    }

    fn number(self) -> u64 {
        u64::from(self.1) << 32 | u64::from(self.2)
    }
}

impl TagIndex {
    /// About how many tags the entries have between them.
    pub fn len(&self) -> usize {
        self.members.lock().keys.len()
    }

    /// For a tagged record that is about to be stored. If it is not after all, call [`Self::remove`].
    pub fn add(&self, record: Record, hash: KeyHash) -> Record {
        let mut members = self.members.lock();
        members.last_number += 1;
        let number = members.last_number;
        for tag in record.tags().iter() {
            members.keys.insert(Member::new(self.hash(tag), number), hash.short());
        }
        drop(members);
        record.numbered(number)
    }

    /// For any record that has left the cache.
    #[inline]
    pub fn remove(&self, record: &Record) {
        if record.has_tags() {
            self.remove_members(record);
        }
    }

    fn remove_members(&self, record: &Record) {
        let mut members = self.members.lock();
        for tag in record.tags().iter() {
            members.keys.remove(&Member::new(self.hash(tag), record.number()));
        }
    }

    /// No write may be running.
    pub(super) fn invalidate(&self, tags: Tags<'_>) {
        let end = self.members.lock().last_number + 1;
        for tag in tags.iter().filter(|tag| self.first_member(tag, 0..end).is_some()) {
            let mut pending = self.pending.write();
            pending.entry(tag.into()).or_insert(0..end).end = end;
            self.is_pending.store(true, Release);
        }
    }

    #[inline]
    pub fn is_pending(&self) -> bool {
        self.is_pending.load(Acquire)
    }

    /// Whether a record that is in the cache has been invalidated.
    pub(super) fn covers(&self, record: &Record) -> bool {
        record.has_tags() && {
            let (pending, number) = (self.pending.read(), record.number());
            record.tags().iter().any(|tag| pending.get(tag).is_some_and(|it| number < it.end))
        }
    }

    /// The keys of the entries that have any of these tags and are wanted. `None` if that would mean
    /// looking at more than `most`.
    pub fn keys_with(
        &self,
        cache: &RecordCache,
        tags: Tags<'_>,
        most: usize,
        is_wanted: impl Fn(&str) -> bool,
    ) -> Option<BTreeSet<String>> {
        let (found, end, mut left) =
            (RefCell::new(BTreeSet::new()), self.members.lock().last_number + 1, most);
        for tag in tags.iter() {
            let mut start = 0;
            while let Some((number, key)) = self.first_member(tag, start..end) {
                (start, left) = (number + 1, left.checked_sub(1)?);
                // It only looks.
                cache.raw().clear_by_hash(key, |record| {
                    if record.tags().iter().any(|own| own == tag) && is_wanted(record.key()) {
                        found.borrow_mut().insert(record.key().to_owned());
                    }
                    false
                });
            }
        }
        Some(found.into_inner())
    }

    /// Removes invalidated entries of at least this weight, or all that there are.
    pub fn reclaim(&self, cache: &RecordCache, mut weight: u64) {
        while weight > 0 && self.is_pending() {
            let removing = self.removing.lock();
            weight = weight.saturating_sub(self.step(cache, weight.min(STEP)));
            MutexGuard::unlock_fair(removing);
        }
    }

    /// Removes a few at once, which is usually all, and leaves the rest to a thread.
    pub(super) fn reclaim_soon(self: &Arc<Self>, cache: &RecordCache) {
        if let Some(_removing) = self.removing.try_lock() {
            self.step(cache, STEP.div_ceil(4));
        }
        if self.is_pending() && !self.has_thread.swap(true, SeqCst) {
            let (this, cache) = (self.clone(), cache.clone());
            let run = move || {
                // Or it could take the core from the thread that is about to answer the call.
                thread::sleep(Duration::from_millis(1));
                loop {
                    this.reclaim(&cache, u64::MAX);
                    this.has_thread.swap(false, SeqCst);
                    if !this.is_pending() || this.has_thread.swap(true, SeqCst) {
                        return;
                    }
                }
            };
            // Without one, puts remove them, and the next tick tries again.
            if thread::Builder::new().name("warmcache-tags".into()).spawn(run).is_err() {
                self.has_thread.store(false, SeqCst);
            }
        }
    }

    /// Returns the weight that it removed, which is less than `wanted` only if none is left.
    fn step(&self, cache: &RecordCache, wanted: u64) -> u64 {
        let (mut removed, first) = (0, || self.pending.read().first_key_value().map(clone_pair));
        while removed < wanted
            && let Some((tag, mut numbers)) = first()
        {
            while removed < wanted && !numbers.is_empty() {
                removed += self.remove_first(cache, &tag, &mut numbers);
            }
            let is_done = self.first_member(&tag, numbers.clone()).is_none();
            let mut pending = self.pending.write();
            match pending.get_mut(&tag) {
                Some(now) if !is_done || now.end > numbers.end => now.start = numbers.start,
                _ => _ = pending.remove(&tag),
            }
            self.is_pending.store(!pending.is_empty(), Release);
        }
        removed
    }

    /// Returns the weight that it removed, and moves `numbers` past what is dealt with.
    fn remove_first(&self, cache: &RecordCache, tag: &[u8], numbers: &mut Range<u64>) -> u64 {
        let Some((number, key)) = self.first_member(tag, numbers.clone()) else {
            numbers.start = numbers.end;
            return 0;
        };
        let has_other_tag = std::cell::Cell::new(false);
        let weight = cache.raw().clear_by_hash(key, |record| {
            let is_it = record.has_tags() && record.number() == number;
            // Two tags can have one hash.
            let has_tag = is_it && record.tags().iter().any(|own| own == tag);
            has_other_tag.set(has_other_tag.get() || is_it && !has_tag);
            has_tag
        });
        if weight.is_some() || has_other_tag.get() {
            numbers.start = number + 1;
        } else {
            // Another thread has taken it out. A running copy must hear of that before this ends.
            thread::yield_now();
        }
        weight.map_or(0, u64::from)
    }

    fn first_member(&self, tag: &[u8], numbers: Range<u64>) -> Option<(u64, u32)> {
        let hash = self.hash(tag);
        let range = Member::new(hash, numbers.start)..Member::new(hash, numbers.end);
        self.members.lock().keys.range(range).next().map(|(member, &key)| (member.number(), key))
    }

    /// The tests' hashes are short, so that they often collide.
    fn hash(&self, tag: &[u8]) -> u32 {
        self.hasher.hash_one(tag) as u32 & if cfg!(test) { 3 } else { u32::MAX }
    }
}

fn clone_pair<A: Clone, B: Clone>((a, b): (&A, &B)) -> (A, B) {
    (a.clone(), b.clone())
}

impl TagKeeper<Record> for TagIndex {
    fn attach(&self, record: Record, tags: Tags<'_>, hash: KeyHash) -> Record {
        self.add(record.with_tags(tags), hash)
    }

    fn forget(&self, record: &Record) {
        self.remove(record);
    }
}
