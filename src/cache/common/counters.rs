//! The few values that all stripes share.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::sync::AtomicU64;

/// The source of recency stamps: the one cache line that every hit writes.
///
/// Stamps are taken under a stripe's lock, so each queue is sorted by stamp. `Relaxed` is enough:
/// an operation that follows another also follows it in this counter's modification order.
pub(crate) struct AccessCounter(AtomicU64);

impl AccessCounter {
    /// New stamps count up from here, and a restore counts down. Eviction compares 58 bits, which
    /// is enough for 90 years at 100 million accesses a second.
    pub const FIRST: u64 = 1 << 40;

    pub fn new() -> Self {
        Self(AtomicU64::new(Self::FIRST))
    }

    #[inline]
    pub fn next(&self) -> u64 {
        self.0.fetch_add(1, Relaxed)
    }

    /// Above every stamp given so far, and not above any given later.
    #[inline]
    pub fn upcoming(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Tells whether the contents changed since a moment, without making writers share a hot line:
/// only the first change after an observation writes. The low bit means "observed".
#[derive(Default)]
pub(crate) struct Revision(AtomicU64);

impl Revision {
    /// Call this after a change, or under the lock that covers it.
    #[inline]
    pub fn note_change(&self) {
        let revision = self.0.load(SeqCst);
        if revision & 1 == 1 {
            let _ = self.0.compare_exchange(revision, revision + 1, SeqCst, SeqCst);
        }
    }

    pub fn observe(&self) -> u64 {
        self.0.fetch_or(1, SeqCst) | 1
    }

    pub fn changed_since(&self, observed: u64) -> bool {
        self.0.load(SeqCst) != observed
    }
}

/// How much the cache, or one of its queues, holds. Adding to the cache's total needs the eviction
/// lock, so room that was found stays free. Subtracting needs only the stripe's lock.
#[derive(Default)]
pub(crate) struct Usage {
    len: AtomicU64,
    weight: AtomicU64,
}

/// A number of entries and their total weight.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Amount {
    pub len: u64,
    pub weight: u64,
}

impl Amount {
    pub fn entry(weight: u32) -> Self {
        Self { len: 1, weight: weight.into() }
    }
}

impl std::ops::AddAssign for Amount {
    fn add_assign(&mut self, other: Self) {
        self.len += other.len;
        self.weight += other.weight;
    }
}

impl std::ops::SubAssign for Amount {
    fn sub_assign(&mut self, other: Self) {
        self.len -= other.len;
        self.weight -= other.weight;
    }
}

impl Usage {
    #[inline]
    pub fn get(&self) -> Amount {
        Amount { len: self.len.load(Relaxed), weight: self.weight.load(Relaxed) }
    }

    /// Changes each counter in one step, so that readers never see a put go over the limit.
    #[inline]
    pub fn exchange(&self, freed: Amount, added: Amount) {
        if added.len != freed.len {
            self.len.fetch_add(added.len.wrapping_sub(freed.len), Relaxed);
        }
        if added.weight != freed.weight {
            self.weight.fetch_add(added.weight.wrapping_sub(freed.weight), Relaxed);
        }
    }

    #[inline]
    pub fn release(&self, freed: Amount) {
        self.exchange(freed, Amount::default());
    }
}
