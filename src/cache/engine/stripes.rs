//! The stripes, and which of them a tag belongs to. There are more as the cache grows.
//!
//! This is linear hashing: the stripes are split in two one after another, each by the next bit of its
//! tags. None is ever moved or freed, so finding one takes no lock.

use std::hint::select_unpredictable;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Arc, OnceLock};

use crate::cache::common::sync::{AtomicU64, IN_MODEL};
use crate::cache::common::{Guard, Lock, Tag};
use crate::cache::policy::Stripe;
use crate::cache::stripe::Whereabouts;

/// The first stripes spread threads over locks, so one is added for every few entries.
const SHARED_OUT: u64 = if IN_MODEL { 3 } else { 64 };
const FEW_ENTRIES: u64 = if IN_MODEL { 1 } else { 32 };
/// Later stripes only keep work on a whole stripe short. They slow evictions, so they come late.
const MANY_ENTRIES: u64 = 1024;
const ENTRIES_WAITED_FOR: u64 = 65_536;

pub(super) type StripeGuard<'a, K, V> = Guard<'a, Stripe<K, V>>;

#[repr(align(64))]
struct Aligned<K, V>(Lock<Stripe<K, V>>);

struct Place<K, V> {
    stripe: OnceLock<Arc<Aligned<K, V>>>,
    /// Kept off the lock's cache line, so that all cores can keep it cached.
    table: Whereabouts,
}

impl<K, V> Place<K, V> {
    #[inline(always)]
    fn lock(&self) -> StripeGuard<'_, K, V> {
        let stripe = self.stripe.get().expect("a stripe is there before it counts");
        stripe.0.lock_noting_sleep(|stripe| stripe.contentions += 1)
    }
}

/// How many stripes there are, in one word.
#[derive(Clone, Copy)]
struct Extent(u64);

impl Extent {
    fn ending_at(last: u32) -> Self {
        Self(u64::from(u32::BITS - last.leading_zeros()) << 32 | u64::from(last))
    }

    /// The highest index.
    #[inline]
    fn last(self) -> u32 {
        self.0 as u32
    }

    /// How many bits that index has.
    #[inline]
    fn bits(self) -> usize {
        (self.0 >> 32) as usize
    }
}

pub(super) struct Stripes<K, V> {
    extent: AtomicU64,
    /// Directory `n` covers all indices of up to `n` bits. Smaller ones stay for their readers.
    #[allow(clippy::type_complexity)]
    directories: [OnceLock<Box<[Place<K, V>]>>; Tag::STRIPE_BITS as usize + 1],
}

impl<K, V> Stripes<K, V> {
    pub fn new() -> Self {
        let stripes = Self { extent: AtomicU64::new(0), directories: Default::default() };
        stripes.add_last(Extent::ending_at(0));
        stripes
    }

    fn add_last(&self, extent: Extent) -> &Place<K, V> {
        let directory = self.directories[extent.bits()].get_or_init(|| {
            let earlier =
                extent.bits().checked_sub(1).and_then(|bits| self.directories[bits].get());
            let place = |index| {
                let stripe =
                    earlier.and_then(|it| it.get(index)).map(|it: &Place<K, V>| it.stripe.clone());
                Place { stripe: stripe.unwrap_or_default(), table: Whereabouts::default() }
            };
            (0..1 << extent.bits()).map(place).collect()
        });
        let place = &directory[extent.last() as usize];
        place.stripe.get_or_init(|| Arc::new(Aligned(Lock::new(Stripe::new()))));
        place
    }

    #[inline(always)]
    fn extent(&self) -> Extent {
        Extent(self.extent.load(Acquire))
    }

    #[inline(always)]
    fn directory(&self, extent: Extent) -> &[Place<K, V>] {
        self.directories[extent.bits()].get().expect("a directory is there before it counts")
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.extent().last() as usize + 1
    }

    /// Includes the stripes that are added meanwhile, so no entry escapes by a split.
    pub fn indices(&self) -> impl Iterator<Item = usize> {
        (0..).take_while(|&index| index < self.count())
    }

    #[inline]
    pub fn are_too_few_for(&self, entries: u64) -> bool {
        let count = self.count() as u64;
        let room = match count < SHARED_OUT {
            true => count * FEW_ENTRIES,
            false => count * MANY_ENTRIES + ENTRIES_WAITED_FOR,
        };
        entries > room && count < 1 << Tag::STRIPE_BITS
    }

    /// The stripe for `tag` at this moment. A split may change that before the stripe is locked.
    #[inline]
    pub fn index_of(&self, tag: Tag) -> usize {
        self.locate(tag).0
    }

    #[inline(always)]
    fn locate(&self, tag: Tag) -> (usize, &Place<K, V>) {
        let extent = self.extent();
        let directory = self.directory(extent);
        let (tag, mask) = (tag.0 as usize, directory.len() - 1);
        let (split, unsplit) = (tag & mask, tag & mask >> 1);
        let index = select_unpredictable(split <= extent.last() as usize, split, unsplit);
        (index, &directory[index])
    }

    #[inline(always)]
    pub fn lock_for(&self, tag: Tag) -> StripeGuard<'_, K, V> {
        loop {
            let place = self.locate(tag).1;
            // Taking a lock delays all later memory reads, so start fetching the table first.
            place.table.prefetch::<K, V>(tag);
            let stripe = place.lock();
            if stripe.owns(tag) {
                place.table.note(&stripe.entries.table);
                return stripe;
            }
        }
    }

    #[inline(always)]
    pub fn lock(&self, index: usize) -> StripeGuard<'_, K, V> {
        self.directory(self.extent())[index].lock()
    }

    /// Splits the next stripe, and returns both halves, the new one first. It needs the eviction lock,
    /// and no stripe's.
    pub fn split(&self) -> [StripeGuard<'_, K, V>; 2] {
        let extent = Extent::ending_at(self.count() as u32);
        let mut new = self.add_last(extent).lock();
        let mut old = self.lock(extent.last() as usize - (1 << extent.bits()) / 2);
        *new = old.split_off();
        // Publish before unlocking, so that threads waiting for the old stripe find the new one.
        self.extent.store(extent.0, Release);
        [new, old]
    }
}
