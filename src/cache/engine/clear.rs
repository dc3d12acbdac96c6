//! Removing many entries while other threads go on.

use std::mem;

use super::state::Engine;
use super::walk::Walk;
use crate::cache::common::Amount;
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::{PolicyState, Queue};

/// Empties one stripe at a time, each by a swap. Returns how many live entries went.
pub(crate) fn clear<K, V>(engine: &Engine<K, V>) -> usize {
    let removals = engine.removals();
    let mut cleared = 0;
    for index in engine.stripes.indices() {
        let mut stripe = engine.stripes.lock(index);
        let entries = mem::take(&mut stripe.entries);
        let policy_state = stripe.policy.take();
        for queue in Queue::ALL {
            engine.policy.recount(queue, entries.total(queue), Amount::default());
            engine.usage.release(entries.total(queue));
        }
        stripe.claims.revoke_all();
        if entries.len() > 0 {
            engine.revision.note_change();
        }
        drop(stripe);
        drop(policy_state);

        let mut expired = 0;
        for (node, expiry) in entries.into_nodes() {
            if engine.clock.has_passed(expiry.moment()) {
                expired += 1;
                removals.dispose(node.key, node.value, RemovalCause::Expired);
            } else {
                cleared += 1;
                removals.dispose(node.key, node.value, RemovalCause::Cleared);
            }
        }
        if expired > 0 {
            engine.stripes.lock(index).expirations += expired;
        }
    }
    cleared
}

pub(crate) fn clear_where<K, V>(
    engine: &Engine<K, V>,
    mut matches: impl FnMut(&K, &V) -> bool,
) -> usize {
    let mut removals = engine.removals();
    let mut cleared = 0;
    let mut walk = Walk::begin(engine, &mut engine.eviction.lock());
    // A load's value is not known yet, so any of them might match.
    engine.stripes.indices().for_each(|index| engine.stripes.lock(index).claims.revoke_all());
    while walk.step(|stripe, slots, _| {
        for &slot in slots {
            let node = &stripe.entries.table[slot];
            if !matches(&node.key, &node.value) {
                continue;
            }
            let expired = engine.clock.has_passed(stripe.entries.expiry(slot).moment());
            let cause = if expired { RemovalCause::Expired } else { RemovalCause::Cleared };
            cleared += usize::from(!expired);
            stripe.claims.revoke(node.tag);
            engine.usage.release(engine.discard(stripe, slot, cause, &mut removals));
        }
        stripe.shrink_if_sparse();
    }) {
        removals.flush();
    }
    cleared
}
