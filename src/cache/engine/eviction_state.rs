//! What the eviction lock guards.

use super::min_tree::{self, MinTree};
use crate::cache::common::Limits;
use crate::cache::policy::{EvictionPolicy, Tuning};
use crate::cache::stripe::Queue;

/// Only the lock's holder may add entries or weight, which keeps the limits hard and the choice of
/// victim exact. Gets, removes and puts that add no weight never take it.
pub(super) struct EvictionState {
    /// During a shrink these are already the new limits.
    pub limits: Limits,
    /// A second limit on the weight, set from the memory that is left. It is not saved, and never
    /// makes a put fail as too heavy.
    pub weight_ceiling: u64,
    /// By queue, a lower bound on each stripe's oldest stamp. A hit only makes that stamp newer, so
    /// it never writes here. The evictor tightens a bound when it finds it stale.
    pub oldest_stamps: [MinTree; Queue::COUNT],
    /// How many walks are under way. Stripes do not split meanwhile, or a walk would miss entries.
    pub walks: usize,
    pub tuning: Tuning,
}

impl EvictionState {
    pub fn new(limits: Limits, policy: &EvictionPolicy) -> Self {
        let mut oldest_stamps = <[MinTree; Queue::COUNT]>::default();
        // Hits fill such a queue without this lock, so it must never be recorded as empty.
        for queue in Queue::ALL.into_iter().filter(|&queue| policy.hits_can_fill(queue)) {
            oldest_stamps[queue.index()].set(0, 0);
        }
        let weight_ceiling = Limits::UNLIMITED;
        Self { limits, weight_ceiling, oldest_stamps, walks: 0, tuning: Tuning::default() }
    }

    /// What the cache should fit within.
    #[inline]
    pub fn goal(&self) -> Limits {
        Limits { max_weight: self.limits.max_weight.min(self.weight_ceiling), ..self.limits }
    }

    /// An entry with this stamp has joined a stripe's default queue, or is about to.
    #[inline]
    pub fn note_filled(&mut self, stripe: usize, stamp: impl FnOnce() -> u64) {
        let bounds = &mut self.oldest_stamps[Queue::DEFAULT.index()];
        if bounds.get(stripe) == min_tree::NONE {
            bounds.set(stripe, stamp());
        }
    }
}
