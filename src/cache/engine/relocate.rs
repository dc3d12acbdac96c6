//! Replacing keys with equal copies, so that their owner can compact its memory.

use super::state::Engine;
use super::walk::Walk;
use crate::cache::common::KeyHash;

/// Shows `visit` each key, under a stripe's lock and in no order.
pub(crate) fn visit_keys<K, V>(engine: &Engine<K, V>, mut visit: impl FnMut(&K)) {
    let mut walk = Walk::begin(engine, &mut engine.eviction.lock());
    while walk.step(|stripe, slots, _| {
        for node in slots.iter().map(|&slot| &stripe.entries.table[slot]) {
            visit(&node.key);
        }
    }) {}
}

/// Swaps `key` with the equal stored key, if `allow` accepts that. Returns the one not stored.
pub(crate) fn exchange_key<K: Eq, V>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    mut key: K,
    allow: impl FnOnce(&K) -> bool,
) -> K {
    let mut stripe = engine.stripes.lock_for(hash.tag());
    if let Some(slot) = stripe.entries.find(hash.tag(), &key)
        && allow(&stripe.entries.table[slot].key)
    {
        std::mem::swap(&mut stripe.entries.table[slot].key, &mut key);
    }
    key
}
