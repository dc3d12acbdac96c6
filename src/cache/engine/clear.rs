//! Removing many entries while other threads go on.

use std::mem;

use super::state::Engine;
use super::walk::Walk;
use crate::cache::common::{Amount, STRIPES};
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::Queue;

/// Empties one stripe at a time, each by a swap. Returns how many live entries went.
pub(crate) fn clear<K, V>(engine: &Engine<K, V>) -> usize {
    let removals = engine.removals();
    let mut cleared = 0;
    for index in 0..STRIPES {
        let mut stripe = engine.lock(index);
        let entries = mem::take(&mut stripe.entries);
        let policy_state = mem::take(&mut stripe.policy);
        for queue in Queue::ALL {
            engine.policy.recount(queue, entries.total(queue), Amount::default());
            engine.usage.release(entries.total(queue));
        }
        stripe.claims.revoke_all();
        if entries.slab.len() > 0 {
            engine.revision.note_change();
        }
        drop(stripe);
        drop(policy_state);

        let mut expired = 0;
        for item in entries.into_items() {
            if engine.clock.has_passed(item.deadline) {
                expired += 1;
                removals.dispose(item.key, item.value, RemovalCause::Expired);
            } else {
                cleared += 1;
                removals.dispose(item.key, item.value, RemovalCause::Cleared);
            }
        }
        if expired > 0 {
            engine.lock(index).expirations += expired;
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
    for index in 0..STRIPES {
        let mut walk = {
            let mut stripe = engine.lock(index);
            // A load's value is not known yet, so any of them might match.
            stripe.claims.revoke_all();
            Walk::begin(engine, &mut stripe)
        };
        while walk.step(|stripe, slots| {
            for slot in slots {
                let Some(node) = stripe.entries.slab.get(slot) else { continue };
                if !matches(&node.key, &node.value) {
                    continue;
                }
                let expired = engine.clock.has_passed(stripe.entries.deadline(slot));
                let cause = if expired { RemovalCause::Expired } else { RemovalCause::Cleared };
                cleared += usize::from(!expired);
                stripe.claims.revoke(node.tag());
                engine.usage.release(engine.discard(stripe, slot, cause, &mut removals));
            }
        }) {
            removals.flush();
        }
    }
    cleared
}
