//! The copies of the cache that saves and listings work through.
//!
//! A copy shares its records with the cache, so it costs little until they leave the cache. Then it
//! keeps them alive, and could come to double the memory. So it can be made to let go of those.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use parking_lot::Mutex;

use super::record::{Record, RecordCache};
use crate::cache::{Expiry, Listing};
use crate::persist::snapshot::Capture;

/// The entries that a copy has still to give out.
pub(crate) trait Remaining: Send + 'static {
    /// Leaves out those for which `keep` returns false. It may change the others.
    fn revise(&mut self, keep: &mut dyn FnMut(&mut Record, &mut Expiry) -> bool);
}

impl Remaining for Listing<Record> {
    fn revise(&mut self, keep: &mut dyn FnMut(&mut Record, &mut Expiry) -> bool) {
        self.retain(keep);
    }
}

impl Remaining for Capture<Record, ()> {
    fn revise(&mut self, keep: &mut dyn FnMut(&mut Record, &mut Expiry) -> bool) {
        self.retain(|(record, ()), expiry| keep(record, expiry));
    }
}

/// A copy that one thread reads, and that [`Copies::release_removed`] may revise meanwhile.
pub(crate) struct SharedCopy<T>(Arc<Mutex<T>>);

impl<T> SharedCopy<T> {
    /// For a server with no memory limit, which never revises it.
    pub fn new(copy: T) -> Self {
        Self(Arc::new(Mutex::new(copy)))
    }

    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.0.lock())
    }
}

impl<T: Iterator> Iterator for SharedCopy<T> {
    type Item = T::Item;

    #[inline]
    fn next(&mut self) -> Option<T::Item> {
        self.0.lock().next()
    }
}

/// A copy, and the cache that it is of.
type Made = (Weak<Mutex<dyn Remaining>>, RecordCache);

#[derive(Default)]
pub(crate) struct Copies {
    made: Mutex<Vec<Made>>,
    being_made: AtomicUsize,
}

impl Copies {
    pub fn add<T: Remaining>(
        &self,
        cache: &RecordCache,
        make: impl FnOnce() -> T,
    ) -> SharedCopy<T> {
        self.being_made.fetch_add(1, Relaxed);
        let copy = SharedCopy::new(make());
        self.made.lock().push((Arc::downgrade(&copy.0) as _, cache.clone()));
        self.being_made.fetch_sub(1, Relaxed);
        copy
    }

    pub fn count(&self) -> usize {
        let mut made = self.made.lock();
        let finished: Vec<_> = made.extract_if(.., |(copy, _)| copy.strong_count() == 0).collect();
        let count = made.len() + self.being_made.load(Relaxed);
        // Outside the lock, since one may be the last handle on a cache that a restore replaced.
        drop((made, finished));
        count
    }

    /// Not while a copy is being made, since that one cannot be revised yet.
    pub fn can_release(&self) -> bool {
        self.being_made.load(Relaxed) == 0
    }

    /// A key that has been put again gets its present value, and one that is gone is left out.
    pub fn release_removed(&self) {
        let (count, made) = (self.count(), self.made.lock().clone());
        for (copy, cache) in made {
            let Some(copy) = copy.upgrade() else { continue };
            copy.lock().revise(&mut |record, expiry| {
                // If it has more holders than there are copies, it is most likely still in the cache.
                if record.holders() > count {
                    return true;
                }
                let present = cache.raw().locate(record.key(), |present, ()| present.clone());
                present.map(|(_, it)| (*record, *expiry) = (it.data, it.expiry)).is_some()
            });
        }
    }
}
