//! What one stripe's lock guards.

mod claims;
mod entries;
mod pending_load;
mod recency;
mod slab;
mod slot;
mod timers;

pub(crate) use claims::ClaimId;
use claims::Claims;
use entries::Entries;
pub(super) use pending_load::PendingLoad;
pub(super) use recency::Access;
pub(crate) use recency::Segment;
pub(super) use slab::Node;
pub(super) use slot::Slot;
use slot::SlotSet;

use super::common::Amount;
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
