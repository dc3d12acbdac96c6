//! Removing many entries while other threads go on.

use std::borrow::Borrow;
use std::mem;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::removals::Removals;
use super::state::Engine;
use super::walk::Walk;
use crate::cache::common::{Amount, KeyHash, Tag};
use crate::cache::policy::Stripe;
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::{ClaimId, Node, PendingLoad, PolicyState, Queue, Slot};

/// The longest that `clear_where` waits for loads, in all. A loader may be waiting on this thread.
const LOAD_WAIT: Duration = Duration::from_secs(1);

/// Empties one stripe at a time, each by a swap. Returns how many live entries went.
pub(crate) fn clear<K, V>(engine: &Engine<K, V>) -> usize {
    clear_stripes(engine, |_| true)
}

/// As [`clear`], but for the stripes in which an entry has been used since `stamp`.
pub(crate) fn clear_stripes_before<K, V>(engine: &Engine<K, V>, stamp: u64) -> usize {
    clear_stripes(engine, |stripe| stripe.entries.table.nodes().all(|(_, it)| it.stamp() < stamp))
}

fn clear_stripes<K, V>(engine: &Engine<K, V>, is_cleared: impl Fn(&Stripe<K, V>) -> bool) -> usize {
    let removals = engine.removals();
    let mut cleared = 0;
    for index in engine.stripes.indices() {
        let mut stripe = engine.stripes.lock(index);
        if !is_cleared(&stripe) {
            continue;
        }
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

/// A load in progress may have read data that the caller is invalidating. `matches` needs the
/// loaded value, and cannot be stored for later, so this waits for those loads.
pub(crate) fn clear_where<K, V>(
    engine: &Engine<K, V>,
    mut matches: impl FnMut(&K, &V) -> bool,
) -> usize {
    let mut matches = |node: &Node<K, V>| matches(&node.key, &node.value);
    let walk = Walk::begin(engine, &mut engine.eviction.lock());
    let (loads, deadline) = (pending_loads(engine), Instant::now() + LOAD_WAIT);
    let mut cleared = clear_stored(engine, walk, &mut matches);
    for (tag, claim, load) in loads {
        load.wait_until(deadline);
        let mut removals = engine.removals();
        let mut stripe = engine.stripes.lock_for(tag);
        stripe.claims.withdraw(tag, claim);
        let mut slots = Vec::new();
        stripe.entries.table.find_range(tag.0.into()..u64::from(tag.0) + 1, &mut slots);
        cleared += clear_slots(engine, &mut stripe, &slots, &mut matches, &mut removals);
    }
    cleared
}

pub(crate) fn clear_keys_where<K, V>(
    engine: &Engine<K, V>,
    mut matches: impl FnMut(&K) -> bool,
) -> usize {
    let walk = Walk::begin(engine, &mut engine.eviction.lock());
    // Loads go first, so that a value that is stored meanwhile is found by the walk.
    for (tag, claim, load) in pending_loads(engine) {
        if matches(&load.key) {
            engine.stripes.lock_for(tag).claims.withdraw(tag, claim);
        }
    }
    clear_stored(engine, walk, &mut |node| matches(&node.key))
}

/// Removes the matching entries that were last used before `stamp`. Loads go on.
pub(crate) fn clear_before<K, V>(
    engine: &Engine<K, V>,
    stamp: u64,
    matches: impl Fn(&K) -> bool,
) -> usize {
    let walk = Walk::begin(engine, &mut engine.eviction.lock());
    clear_stored(engine, walk, &mut |node| node.stamp() < stamp && matches(&node.key))
}

/// As [`clear_before`], for one key.
pub(crate) fn clear_key_before<K: Borrow<Q>, V, Q: Eq + ?Sized>(
    engine: &Engine<K, V>,
    stamp: u64,
    hash: KeyHash,
    key: &Q,
) -> bool {
    let mut removals = engine.removals();
    let mut stripe = engine.stripes.lock_for(hash.tag());
    let slot = stripe.entries.find(hash.tag(), key);
    let is_older = &mut |node: &Node<K, V>| node.stamp() < stamp;
    clear_slots(engine, &mut stripe, slot.as_slice(), is_older, &mut removals) > 0
}

/// Clears the entry that `matches`, of those whose keys have this short hash. Returns its weight.
pub(crate) fn clear_by_hash<K, V>(
    engine: &Engine<K, V>,
    short_hash: u32,
    matches: impl Fn(&K) -> bool,
) -> Option<u32> {
    let (tag, mut removals) = (Tag(short_hash), engine.removals());
    let mut stripe = engine.stripes.lock_for(tag);
    let slot = stripe.entries.find_where(tag, matches)?;
    let weight = stripe.entries.table[slot].weight;
    clear_slots(engine, &mut stripe, &[slot], &mut |_| true, &mut removals);
    Some(weight)
}

/// Call this during a [`Walk`], which holds off splits. A split could show a load twice.
#[allow(clippy::type_complexity)]
fn pending_loads<K, V>(engine: &Engine<K, V>) -> Vec<(Tag, ClaimId, Arc<PendingLoad<K, V>>)> {
    let mut loads = Vec::new();
    engine
        .stripes
        .indices()
        .for_each(|index| loads.extend(engine.stripes.lock(index).claims.loads()));
    loads
}

fn clear_stored<K, V>(
    engine: &Engine<K, V>,
    mut walk: Walk<'_, K, V>,
    matches: &mut impl FnMut(&Node<K, V>) -> bool,
) -> usize {
    let (mut cleared, mut removals) = (0, engine.removals());
    while walk.step(|stripe, slots, _| {
        cleared += clear_slots(engine, stripe, slots, matches, &mut removals)
    }) {
        removals.flush();
    }
    cleared
}

/// Returns how many live entries went.
fn clear_slots<K, V>(
    engine: &Engine<K, V>,
    stripe: &mut Stripe<K, V>,
    slots: &[Slot],
    matches: &mut impl FnMut(&Node<K, V>) -> bool,
    removals: &mut Removals<'_, K, V>,
) -> usize {
    let mut cleared = 0;
    for &slot in slots {
        let node = &stripe.entries.table[slot];
        if !matches(node) {
            continue;
        }
        let expired = engine.clock.has_passed(stripe.entries.expiry(slot).moment());
        let cause = if expired { RemovalCause::Expired } else { RemovalCause::Cleared };
        cleared += usize::from(!expired);
        stripe.claims.revoke(node.tag);
        engine.usage.release(engine.discard(stripe, slot, cause, removals));
    }
    stripe.shrink_if_sparse();
    cleared
}
