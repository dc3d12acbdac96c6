//! Gets and peeks.

use std::borrow::Borrow;

use super::state::Engine;
use crate::cache::common::sync::MutexGuard;
use crate::cache::common::{Item, KeyHash};
use crate::cache::policy::Stripe;
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::Slot;

/// Reads an entry as a get does: it is promoted, and a hit or a miss is counted.
#[inline]
pub(crate) fn get<K, V, Q, R>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    key: &Q,
    read: impl FnOnce(Item<&K, &V>) -> R,
) -> Option<R>
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    let mut stripe = engine.lock(hash.stripe());
    let Some(slot) = stripe.entries.find(hash.tag(), key) else {
        stripe.misses += 1;
        return None;
    };
    let item = stripe.entries.item(slot);
    if engine.clock.has_passed(item.deadline) {
        miss_expired(engine, stripe, slot);
        return None;
    }
    let result = read(item);
    stripe.hits += 1;
    engine.promote(&mut stripe, slot);
    Some(result)
}

#[cold]
fn miss_expired<K, V>(engine: &Engine<K, V>, mut stripe: MutexGuard<'_, Stripe<K, V>>, slot: Slot) {
    let mut removals = engine.removals();
    stripe.misses += 1;
    engine.usage.release(engine.discard(&mut stripe, slot, RemovalCause::Expired, &mut removals));
    drop(stripe);
}

#[inline]
pub(crate) fn prefetch<K, V>(engine: &Engine<K, V>, hash: KeyHash) {
    if let Some(key) = engine.lock(hash.stripe()).entries.likely_key(hash.tag()) {
        (engine.prefetch_key)(key);
    }
}

/// Reads an entry without promoting it or counting.
#[inline]
pub(crate) fn peek<K, V, Q, R>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    key: &Q,
    read: impl FnOnce(Item<&K, &V>) -> R,
) -> Option<R>
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    let stripe = engine.lock(hash.stripe());
    let slot = engine.find_unexpired(&stripe, hash, key)?;
    Some(read(stripe.entries.item(slot)))
}
