//! The stripes, and which of them a tag belongs to. There are more as the cache grows.
//!
//! This is linear hashing: the stripes are split in two one after another, each by the next bit of its
//! tags. None is ever moved or freed, so finding one takes no lock.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::{Acquire, Release};

use crate::cache::common::sync::{AtomicU64, IN_MODEL};
use crate::cache::common::{Guard, Lock, Tag};
use crate::cache::policy::Stripe;

/// Up to this many stripes are there for threads to share out, and each has few entries.
const SHARED_OUT: u64 = if IN_MODEL { 3 } else { 64 };
const FEW_ENTRIES: u64 = if IN_MODEL { 1 } else { 32 };
/// Further ones keep the work on a whole stripe short: none has much over twice this.
const MANY_ENTRIES: u64 = 2048;
const LEVELS: usize = Tag::STRIPE_BITS as usize + 1;

pub(super) type StripeGuard<'a, K, V> = Guard<'a, Stripe<K, V>>;

#[repr(align(64))]
struct Aligned<K, V>(Lock<Stripe<K, V>>);

pub(super) struct Stripes<K, V> {
    /// The highest index, below the mask that covers it.
    shape: AtomicU64,
    /// Level `n` has the stripes whose indices are `n` bits long.
    #[allow(clippy::type_complexity)]
    levels: [OnceLock<Box<[Aligned<K, V>]>>; LEVELS],
}

/// The level of an index, and the first index on that level.
#[inline]
fn level_of(index: usize) -> (usize, usize) {
    let level = (2 * index + 1).ilog2() as usize;
    (level, (1 << level) / 2)
}

impl<K, V> Stripes<K, V> {
    pub fn new() -> Self {
        let stripes = Self { shape: AtomicU64::new(0), levels: Default::default() };
        stripes.allocate(0);
        stripes
    }

    fn allocate(&self, index: usize) {
        let (level, first) = level_of(index);
        let new = |_| Aligned(Lock::new(Stripe::new()));
        self.levels[level].get_or_init(|| (0..first.max(1)).map(new).collect());
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.shape.load(Acquire) as u32 as usize + 1
    }

    /// Includes the stripes that are added meanwhile, so no entry escapes by a split.
    pub fn indices(&self) -> impl Iterator<Item = usize> {
        (0..).take_while(|&index| index < self.count())
    }

    /// Whether a cache of this many entries should have another stripe.
    #[inline]
    pub fn are_too_few_for(&self, entries: u64) -> bool {
        let count = self.count() as u64;
        let each = if count < SHARED_OUT { FEW_ENTRIES } else { MANY_ENTRIES };
        entries > count * each && count < 1 << Tag::STRIPE_BITS
    }

    /// It may be split before it is locked.
    #[inline]
    pub fn index_of(&self, tag: Tag) -> usize {
        let shape = self.shape.load(Acquire);
        let (last, mask) = (shape as u32, (shape >> 32) as u32);
        let (split, unsplit) = (tag.0 & mask, tag.0 & mask >> 1);
        std::hint::select_unpredictable(split <= last, split, unsplit) as usize
    }

    #[inline(always)]
    pub fn lock_for(&self, tag: Tag) -> StripeGuard<'_, K, V> {
        loop {
            let stripe = self.lock(self.index_of(tag));
            if stripe.owns(tag) {
                return stripe;
            }
        }
    }

    #[inline(always)]
    pub fn lock(&self, index: usize) -> StripeGuard<'_, K, V> {
        let (level, first) = level_of(index);
        let level = self.levels[level].get().expect("a level is there before its stripes count");
        level[index - first].0.lock_noting_sleep(|stripe| stripe.contentions += 1)
    }

    /// Splits the next stripe, and returns both halves, the new one first. Needs the eviction lock, and no stripe's.
    pub fn split(&self) -> [StripeGuard<'_, K, V>; 2] {
        let index = self.count();
        self.allocate(index);
        let first = level_of(index).1;
        let (mut old, mut new) = (self.lock(index - first), self.lock(index));
        *new = old.split_off();
        // Before the old one is unlocked, so that whoever waits for it looks again and finds the new.
        self.shape.store((2 * first as u64 - 1) << 32 | index as u64, Release);
        [new, old]
    }
}
