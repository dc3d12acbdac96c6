//! An entry as a stripe holds it.

use std::num::NonZeroU64;

use crate::cache::common::Tag;

/// One of a stripe's recency queues. The policy says what each is for. An enum and not a number,
/// so that indexing by it needs no bounds check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    First,
    Second,
    Third,
    Fourth,
}

impl Queue {
    pub const COUNT: usize = 4;
    pub const ALL: [Self; Self::COUNT] = [Self::First, Self::Second, Self::Third, Self::Fourth];
    /// Where new entries start.
    pub const DEFAULT: Self = Self::First;

    #[inline]
    pub fn index(self) -> usize {
        self as usize
    }
}

#[derive(Clone, Copy)]
pub(crate) enum Flag {
    /// It has a timer.
    Timed = 1 << 3,
    /// It was inserted after the listing that is under way began.
    Newcomer = 1 << 4,
    /// A put is making room for it to grow, so it must not be a victim.
    Pinned = 1 << 5,
}

const QUEUE_SHIFT: u32 = 1;
const QUEUE_MASK: u64 = 3 << QUEUE_SHIFT;
const STAMP_SHIFT: u32 = 6;

pub(crate) struct Node<K, V> {
    pub key: K,
    pub value: V,
    pub tag: Tag,
    pub weight: u32,
    /// From the top: the stamp, the flags, the queue, and a set bit that keeps `Option` small.
    word: NonZeroU64,
}

impl<K, V> Node<K, V> {
    #[inline]
    pub fn new(key: K, value: V, tag: Tag, weight: u32, stamp: u64) -> Self {
        Self { key, value, tag, weight, word: NonZeroU64::MIN | stamp << STAMP_SHIFT }
    }

    /// When it was last used: higher is more recent.
    #[inline]
    pub fn stamp(&self) -> u64 {
        self.word.get() >> STAMP_SHIFT
    }

    #[inline]
    pub(super) fn set_stamp(&mut self, stamp: u64) {
        self.set_bits(u64::MAX << STAMP_SHIFT, stamp << STAMP_SHIFT);
    }

    #[inline]
    pub fn queue(&self) -> Queue {
        Queue::ALL[(self.word.get() >> QUEUE_SHIFT) as usize % Queue::COUNT]
    }

    #[inline]
    pub fn set_queue(&mut self, queue: Queue) {
        self.set_bits(QUEUE_MASK, (queue as u64) << QUEUE_SHIFT);
    }

    /// Whether it is in `queue`, and not pinned.
    #[inline]
    pub(super) fn waits_in(&self, queue: Queue) -> bool {
        self.word.get() & (QUEUE_MASK | Flag::Pinned as u64) == (queue as u64) << QUEUE_SHIFT
    }

    #[inline]
    pub fn is(&self, flag: Flag) -> bool {
        self.word.get() & flag as u64 != 0
    }

    #[inline]
    pub fn set(&mut self, flag: Flag, on: bool) {
        self.set_bits(flag as u64, flag as u64 * u64::from(on));
    }

    #[inline]
    fn set_bits(&mut self, mask: u64, bits: u64) {
        self.word = NonZeroU64::MIN | self.word.get() & !mask | bits;
    }
}
