//! Adding stripes as the cache grows.

use super::evict::oldest_stamp_bound;
use super::eviction_state::EvictionState;
use super::state::Engine;
use crate::cache::policy::Stripe;
use crate::cache::stripe::Queue;

/// Splits one stripe, if a cache of this many entries needs it. No lock may be held.
#[inline]
pub(super) fn split_if_crowded<K, V>(engine: &Engine<K, V>, entries: u64) -> bool {
    engine.stripes.are_too_few_for(entries) && split(engine, entries)
}

#[cold]
fn split<K, V>(engine: &Engine<K, V>, entries: u64) -> bool {
    let mut eviction = engine.eviction.lock();
    let is_due = eviction.walks == 0 && engine.stripes.are_too_few_for(entries);
    if is_due {
        // Publish the new half first, or its deadlines would be missing for a moment.
        for half in &mut engine.stripes.split() {
            publish_bounds(engine, &mut eviction, half);
        }
    }
    is_due
}

/// Records the oldest stamps and earliest expiry of a stripe that a split or a load has filled.
pub(super) fn publish_bounds<K, V>(
    engine: &Engine<K, V>,
    eviction: &mut EvictionState,
    stripe: &mut Stripe<K, V>,
) {
    for queue in Queue::ALL {
        let bound = oldest_stamp_bound(engine, stripe, queue);
        eviction.oldest_stamps[queue.index()].set(stripe.index(), bound);
    }
    engine.deadlines.refresh(stripe);
}
