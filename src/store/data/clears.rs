//! Clears that have taken effect, and whose entries are still being removed.
//!
//! A clear takes effect at one moment, and covers the matching entries that were last used before
//! it. Removing millions takes seconds, so calls go on meanwhile. Each call first removes any such
//! entry of its own key, so none is ever read, changed or given a new stamp.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Once};

use parking_lot::RwLock;

use super::ops::KeyFilter;
use super::record::RecordCache;

#[derive(Default)]
pub(in crate::store) struct Clears {
    /// Lets a call skip the lock while there are none.
    count: AtomicUsize,
    pending: RwLock<Vec<Arc<Clear>>>,
    /// A copy cannot end while one is pending, so it makes new ones wait.
    pub are_held_off: AtomicBool,
}

pub(in crate::store) struct Clear {
    filter: KeyFilter,
    /// The first stamp that it spares.
    stamp: u64,
    removed: AtomicUsize,
    walk: Once,
}

impl Clears {
    /// No operation may be running.
    pub fn begin(&self, cache: &RecordCache, filter: KeyFilter) -> Arc<Clear> {
        let stamp = cache.raw().upcoming_stamp();
        let (clear, mut pending) = (
            Arc::new(Clear { filter, stamp, removed: 0.into(), walk: Once::new() }),
            self.pending.write(),
        );
        pending.push(clear.clone());
        self.count.store(pending.len(), Relaxed);
        clear
    }

    /// Removes all its entries. Returns how many there were.
    pub fn finish(&self, cache: &RecordCache, clear: &Arc<Clear>) -> usize {
        clear.remove_all(cache);
        let mut pending = self.pending.write();
        pending.retain(|other| !Arc::ptr_eq(other, clear));
        self.count.store(pending.len(), Relaxed);
        clear.removed.load(Relaxed)
    }

    #[inline]
    pub fn are_pending(&self) -> bool {
        self.count.load(Relaxed) > 0
    }

    /// Call this before operations on `keys` are decided or run.
    #[inline]
    pub fn apply_to_keys<'a>(
        &self,
        cache: &RecordCache,
        keys: impl Iterator<Item = &'a str> + Clone,
    ) {
        if self.are_pending() {
            for clear in self.pending.read().iter() {
                let keys = keys.clone().filter(|key| clear.filter.matches(key));
                let removed = keys.filter(|key| cache.raw().clear_key_before(clear.stamp, *key));
                clear.removed.fetch_add(removed.count(), Relaxed);
            }
        }
    }

    /// For a listing, which must not show what they cover. It takes as long as they do.
    pub fn apply_to_all(&self, cache: &RecordCache) {
        let pending = self.pending.read().clone();
        pending.iter().for_each(|clear| clear.remove_all(cache));
    }
}

impl Clear {
    /// One thread does it, and any other waits for that one.
    fn remove_all(&self, cache: &RecordCache) {
        self.walk.call_once_force(|_| {
            let (cache, Self { filter, stamp, .. }) = (cache.raw(), self);
            let whole = if filter.matches_all() { cache.clear_stripes_before(*stamp) } else { 0 };
            let rest = cache.clear_before(*stamp, |record| filter.matches(record.key()));
            self.removed.fetch_add(whole + rest, Relaxed);
        });
    }
}
