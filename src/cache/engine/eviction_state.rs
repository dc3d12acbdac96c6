//! What the eviction lock guards.

use super::oldest_stamps::OldestStamps;
use crate::cache::common::{Limits, STRIPES};
use crate::cache::policy::{EvictionPolicy, Tuning};
use crate::cache::stripe::Queue;

/// Only the lock's holder may add entries or weight, which keeps the limits hard and the choice of
/// victim exact. Gets, removes and puts that add no weight never take it.
pub(super) struct EvictionState {
    /// During a shrink these are already the new limits.
    pub limits: Limits,
    pub tuning: Tuning,
    pub oldest_stamps: [OldestStamps; Queue::COUNT],
}

impl EvictionState {
    pub fn new(limits: Limits, policy: &EvictionPolicy) -> Self {
        let mut oldest_stamps = [const { OldestStamps::empty() }; Queue::COUNT];
        // No stripe is ever known to be empty of a queue that fills without this lock.
        for queue in Queue::ALL.into_iter().filter(|&queue| policy.hits_can_fill(queue)) {
            (0..STRIPES).for_each(|stripe| _ = oldest_stamps[queue.index()].set(stripe, Some(0)));
        }
        Self { limits, tuning: Tuning::default(), oldest_stamps }
    }
}
