//! Which entries have which tags, and the invalidations whose entries are still to be removed.
//!
//! Each tagged record gets the next *number* as it is stored. An invalidation only notes the number
//! that comes next, and so covers the records with its tag and a lower one. They are removed
//! afterwards, by way of the index. Meanwhile each call first removes any such entry of its own key,
//! and each put removes as much as it adds. So none is seen, and no live entry is evicted for one,
//! unless the invalidation is for some slots only.
//!
//! The index has nothing for a tag but its entries, so a tag that is no longer used takes no memory.

use std::cell::Cell;
use std::collections::BTreeMap;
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
use crate::slot::SlotSet;

/// The weight that is removed under one hold of the lock. It takes some tens of microseconds. The
/// tests' is one entry, so that calls often meet entries that are still to be removed.
pub(in crate::store) const STEP: u64 = if cfg!(test) { 1 } else { 16 << 10 };
/// While a tag has this many covers, a further one is for all slots.
const MOST_COVERS: usize = 16;

#[derive(Default)]
pub(crate) struct TagIndex {
    hasher: RandomState,
    members: Mutex<Members>,
    /// By tag. No list is empty, or has the same slots twice.
    pending: RwLock<BTreeMap<Box<[u8]>, Vec<Cover>>>,
    /// Lets a call skip the lock while there are none.
    is_pending: AtomicBool,
    /// Held while entries are removed, so that a put does not miss those that are being removed.
    removing: Mutex<()>,
    has_thread: AtomicBool,
}

/// The records of one tag that are invalidated, and may still be in the cache.
#[derive(Clone)]
struct Cover {
    numbers: Range<u64>,
    /// `None` for all.
    slots: Option<SlotSet>,
}

impl Cover {
    fn has_slot_of(&self, record: &Record) -> bool {
        self.slots.as_ref().is_none_or(|slots| slots.has_key(record.key()))
    }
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

    /// No write may be running. With `slots`, the entries of other slots stay.
    pub(super) fn invalidate(&self, tags: Tags<'_>, slots: Option<&SlotSet>) {
        let end = self.members.lock().last_number + 1;
        for tag in tags.iter().filter(|tag| self.first_member(tag, 0..end).is_some()) {
            let mut pending = self.pending.write();
            let covers = pending.entry(tag.into()).or_default();
            let slots = slots.filter(|_| covers.len() < MOST_COVERS);
            match covers.iter_mut().find(|cover| cover.slots.as_ref() == slots) {
                Some(cover) => cover.numbers.end = end,
                None => covers.push(Cover { numbers: 0..end, slots: slots.cloned() }),
            }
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
            let mut covers = record.tags().iter().filter_map(|tag| pending.get(tag)).flatten();
            covers.any(|cover| number < cover.numbers.end && cover.has_slot_of(record))
        }
    }

    /// Removes invalidated entries of at least this weight, or all that there are. One that stays for
    /// its slot counts too, since looking at it takes as long.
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
        let first = || {
            let pending = self.pending.read();
            pending.first_key_value().map(|(tag, covers)| (tag.clone(), covers[0].clone()))
        };
        let mut removed = 0;
        while removed < wanted
            && let Some((tag, mut cover)) = first()
        {
            while removed < wanted && !cover.numbers.is_empty() {
                removed += self.remove_first(cache, &tag, &mut cover);
            }
            let is_done = self.first_member(&tag, cover.numbers.clone()).is_none();
            let mut pending = self.pending.write();
            // Others only add to the list, so this cover is still its first.
            match pending.get_mut(&tag).map(|covers| (covers[0].numbers.end, covers)) {
                Some((end, covers)) if !is_done || end > cover.numbers.end => {
                    covers[0].numbers.start = cover.numbers.start;
                }
                Some((_, covers)) if covers.len() > 1 => _ = covers.remove(0),
                _ => _ = pending.remove(&tag),
            }
            self.is_pending.store(!pending.is_empty(), Release);
        }
        removed
    }

    /// Returns the weight that it removed, and moves the cover's numbers past what is dealt with.
    fn remove_first(&self, cache: &RecordCache, tag: &[u8], cover: &mut Cover) -> u64 {
        let Some((number, key)) = self.first_member(tag, cover.numbers.clone()) else {
            cover.numbers.start = cover.numbers.end;
            return 0;
        };
        let spared = Cell::new(None);
        let weight = cache.raw().clear_by_hash(key, |record| {
            if !record.has_tags() || record.number() != number {
                return false;
            }
            // Two tags can have one hash.
            let has_tag = record.tags().iter().any(|own| own == tag);
            let goes = has_tag && cover.has_slot_of(record);
            spared.set((!goes).then_some(if has_tag { record.weight() } else { 0 }));
            goes
        });
        let Some(weight) = weight.or(spared.get()) else {
            // Another thread has taken it out. A running copy must hear of that before this ends.
            thread::yield_now();
            return 0;
        };
        cover.numbers.start = number + 1;
        weight.into()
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

impl TagKeeper<Record> for TagIndex {
    fn attach(&self, record: Record, tags: Tags<'_>, hash: KeyHash) -> Record {
        self.add(record.with_tags(tags), hash)
    }

    fn forget(&self, record: &Record) {
        self.remove(record);
    }
}
