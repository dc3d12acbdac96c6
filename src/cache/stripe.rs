//! What one stripe's lock guards.

use super::claims::Claims;
use super::counters::Amount;
use super::slab::Slot;
use super::store::Entries;
use super::tinylfu::Sketch;

/// `repr(C)` puts what a hit writes (`hits` and the window's queue) on the cache line of the lock.
#[repr(C)]
pub(super) struct Stripe<K, V> {
    pub hits: u64,
    pub misses: u64,
    pub entries: Entries<K, V>,
    pub sketch: Sketch,
    pub claims: Claims<K, V>,
    /// While a listing runs: the slots filled since it began, which it must skip.
    pub newcomers: Option<SlotSet>,
    /// How many walks over the slots are under way. Compaction would move entries behind them.
    pub walkers: u32,
    pub evictions: u64,
    pub expirations: u64,
    /// How often a thread had to sleep for the lock.
    pub contentions: u64,
    /// What each segment holds, so that a clear need not add it up under the lock.
    pub amounts: [Amount; 4],
    pub index: usize,
}

impl<K, V> Stripe<K, V> {
    pub fn new(index: usize) -> Self {
        Self {
            hits: 0,
            misses: 0,
            entries: Entries::default(),
            sketch: Sketch::default(),
            claims: Claims::default(),
            newcomers: None,
            walkers: 0,
            evictions: 0,
            expirations: 0,
            contentions: 0,
            amounts: Default::default(),
            index,
        }
    }

    #[inline]
    pub fn compact_if_sparse(&mut self) {
        if self.walkers == 0 {
            self.entries.compact_if_sparse();
            self.sketch.shrink_for(self.entries.slab.len());
        }
    }
}

#[derive(Default)]
pub(super) struct SlotSet(Vec<u64>);

impl SlotSet {
    pub fn insert(&mut self, slot: Slot) {
        let word = slot as usize / 64;
        if self.0.len() <= word {
            self.0.resize(word + 1, 0);
        }
        self.0[word] |= 1 << (slot % 64);
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.0.get(slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }
}
