//! The listings that saves, copies and callers work through, under a memory limit.
//!
//! A listing shares its records with the cache, so it costs little until they leave the cache. Then
//! it keeps them alive, and could come to double the memory. So it can be made to let go of those.

use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;

use super::record::{Record, RecordCache};
use crate::budget::{Budget, Charge, Sharer};
use crate::cache::{Expiry, Listing};
use crate::persist::snapshot::Capture;

const ROOM_WAIT: Duration = Duration::from_secs(10);
const ROOM_RETRY: Duration = Duration::from_millis(5);

/// The entries that a listing has still to give out.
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

/// The memory for one listing. It is empty in a process with no memory limit.
#[derive(Default)]
pub(crate) struct ListingRoom {
    _charge: Option<Charge>,
    _sharer: Option<Arc<Sharer>>,
}

/// The callers' listings of one cache.
#[derive(Default)]
pub(super) struct CallersListings(Mutex<Weak<Sharer>>);

impl CallersListings {
    /// As [`ListingRoom::wait`]. But if other caches have listings, this one's first may overdraw the
    /// budget, up to twice, so that they cannot keep it waiting.
    pub fn wait(&self, budget: &Arc<Budget>, size: impl Fn() -> u64) -> Option<ListingRoom> {
        let mut current = self.0.lock();
        let is_first = current.strong_count() == 0;
        let sharer = current.upgrade().unwrap_or_else(|| budget.join().into());
        *current = Arc::downgrade(&sharer);
        drop(current);
        let limit = || budget.limit() << u32::from(is_first && budget.share() < budget.limit());
        let room = ListingRoom::wait_within(budget, size, limit)?;
        Some(ListingRoom { _sharer: Some(sharer), ..room })
    }
}

impl ListingRoom {
    pub(super) fn overdrawn(budget: &Arc<Budget>, size: u64) -> Self {
        Self { _charge: Some(budget.charge(size)), _sharer: None }
    }

    /// Blocks until `size()` bytes fit, or nothing else is charged. `None` if that takes too long.
    pub(super) fn wait(budget: &Arc<Budget>, size: impl Fn() -> u64) -> Option<Self> {
        Self::wait_within(budget, size, || budget.limit())
    }

    fn wait_within(
        budget: &Arc<Budget>,
        size: impl Fn() -> u64,
        limit: impl Fn() -> u64,
    ) -> Option<Self> {
        let until = Instant::now() + ROOM_WAIT;
        loop {
            let size = size().max(1);
            if let Some(charge) = budget.charge_within(size, limit().max(size)) {
                return Some(Self { _charge: Some(charge), _sharer: None });
            }
            if Instant::now() >= until {
                return None;
            }
            std::thread::sleep(ROOM_RETRY);
        }
    }
}

/// A listing that one thread reads, and that [`Listings::release_removed`] may revise meanwhile.
pub(crate) struct SharedListing<T> {
    listing: Arc<Mutex<T>>,
    _room: ListingRoom,
}

impl<T> SharedListing<T> {
    pub fn new(listing: T, room: ListingRoom) -> Self {
        Self { listing: Arc::new(Mutex::new(listing)), _room: room }
    }

    pub fn read<R>(&self, read: impl FnOnce(&T) -> R) -> R {
        read(&self.listing.lock())
    }
}

impl<T: Iterator> Iterator for SharedListing<T> {
    type Item = T::Item;

    #[inline]
    fn next(&mut self) -> Option<T::Item> {
        self.listing.lock().next()
    }
}

/// A listing, and the cache that it is of.
type Made = (Weak<Mutex<dyn Remaining>>, RecordCache);

#[derive(Default)]
pub(crate) struct Listings {
    made: Mutex<Vec<Made>>,
    being_made: AtomicUsize,
}

impl Listings {
    pub fn add<T: Remaining>(
        &self,
        cache: &RecordCache,
        room: ListingRoom,
        make: impl FnOnce() -> T,
    ) -> SharedListing<T> {
        self.being_made.fetch_add(1, Relaxed);
        let shared = SharedListing::new(make(), room);
        self.made.lock().push((Arc::downgrade(&shared.listing) as _, cache.clone()));
        self.being_made.fetch_sub(1, Relaxed);
        shared
    }

    /// Also forgets those that are finished.
    pub fn count(&self) -> usize {
        let mut made = self.made.lock();
        let finished: Vec<_> = made.extract_if(.., |(it, _)| it.strong_count() == 0).collect();
        let count = made.len() + self.being_made.load(Relaxed);
        // Outside the lock, since one may be the last handle on a cache that a restore replaced.
        drop((made, finished));
        count
    }

    /// Not while a listing is being made, since that one cannot be revised yet.
    pub fn can_release(&self) -> bool {
        self.being_made.load(Relaxed) == 0
    }

    /// A key that has been put again gets its present value, and one that is gone is left out.
    pub fn release_removed(&self) {
        let (count, made) = (self.count(), self.made.lock().clone());
        for (listing, cache) in made {
            let Some(listing) = listing.upgrade() else { continue };
            listing.lock().revise(&mut |record, expiry| {
                // With more holders than there are listings, it is most likely still in the cache.
                if record.holders() > count {
                    return true;
                }
                let present = cache.raw().locate(record.key(), |present, ()| present.clone());
                present.map(|(_, it)| (*record, *expiry) = (it.data, it.expiry)).is_some()
            });
        }
    }
}
