//! Gets and peeks.

use std::borrow::Borrow;

use super::state::Engine;
use super::stripes::StripeGuard;
use crate::cache::common::{Expiry, Item, KeyHash};
use crate::cache::policy::PolicyHint;
use crate::cache::policy::Stripe;
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::{Flag, Slot};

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
    let mut stripe = engine.stripes.lock_for(hash.tag());
    let Some(slot) = stripe.entries.find(hash.tag(), key) else {
        stripe.misses += 1;
        return None;
    };
    if stripe.entries.table[slot].is(Flag::Timed) {
        return get_timed(engine, stripe, slot, read);
    }
    Some(hit(engine, &mut stripe, slot, read))
}

#[inline(always)]
fn hit<K, V, R>(
    engine: &Engine<K, V>,
    stripe: &mut Stripe<K, V>,
    slot: Slot,
    read: impl FnOnce(Item<&K, &V>) -> R,
) -> R {
    let result = read(stripe.entries.item(slot));
    stripe.hits += 1;
    engine.promote(stripe, slot);
    result
}

#[inline(never)]
fn get_timed<K, V, R>(
    engine: &Engine<K, V>,
    mut stripe: StripeGuard<'_, K, V>,
    slot: Slot,
    read: impl FnOnce(Item<&K, &V>) -> R,
) -> Option<R> {
    let (expiry, now) = (stripe.entries.expiry(slot), engine.clock.now());
    if expiry.moment() <= now {
        miss_expired(engine, stripe, slot);
        return None;
    }
    if let Some(idle_time) = engine.idle_time {
        engine.deadlines.set(
            &mut stripe,
            slot,
            Expiry { idle_until: now.after(idle_time), ..expiry },
        );
    }
    Some(hit(engine, &mut stripe, slot, read))
}

#[cold]
fn miss_expired<K, V>(engine: &Engine<K, V>, mut stripe: StripeGuard<'_, K, V>, slot: Slot) {
    let mut removals = engine.removals();
    stripe.misses += 1;
    engine.usage.release(engine.discard(&mut stripe, slot, RemovalCause::Expired, &mut removals));
    drop(stripe);
}

/// Promotes an entry, and counts nothing.
#[inline]
pub(crate) fn touch<K, V, Q>(engine: &Engine<K, V>, hash: KeyHash, key: &Q)
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    let mut stripe = engine.stripes.lock_for(hash.tag());
    if let Some(slot) = stripe.entries.find(hash.tag(), key) {
        engine.promote(&mut stripe, slot);
    }
}

/// Gives an entry that has just been stored the history that it had in another cache.
pub(crate) fn adopt_history<K, V, Q>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    key: &Q,
    hint: PolicyHint,
) where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    let mut stripe = engine.stripes.lock_for(hash.tag());
    if let Some(slot) = stripe.entries.find(hash.tag(), key) {
        engine.policy.adopt_history(&mut stripe, slot, hint, &engine.accesses);
    }
}

#[inline]
pub(crate) fn prefetch<K, V>(engine: &Engine<K, V>, hash: KeyHash) {
    if let Some(key) = engine.stripes.lock_for(hash.tag()).entries.likely_key(hash.tag()) {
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
    let stripe = engine.stripes.lock_for(hash.tag());
    let slot = engine.find_unexpired(&stripe, hash, key)?;
    Some(read(stripe.entries.item(slot)))
}
