//! The one path for every put, and the one for every remove.

use std::borrow::Borrow;
use std::mem;

use super::evict::{STEP, make_room};
use super::eviction_state::EvictionState;
use super::expiry::enlist_reaper;
use super::removals::Removals;
use super::split::split_if_crowded;
use super::state::Engine;
use crate::cache::clock::Moment;
use crate::cache::common::{Amount, Expiry, Item, KeyHash, Limits};
use crate::cache::error::Error;
use crate::cache::policy::Stripe;
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::{Access, ClaimId, Flag, Node, Slot};

pub(crate) enum PutResult<K, V> {
    Inserted,
    /// Holds what the key had. [`put`] has told the listener of it; [`put_unreported`] has not.
    Replaced(Item<K, V>),
    /// The condition was not met, or the claim was revoked.
    Declined,
    /// The entry can never fit. Gives its key back.
    TooHeavy(K, Error),
}

/// How many entries a put may evict before it releases its locks. Other puts may then take the room
/// that it has made. Each time they do, the step doubles, so a heavy put cannot starve.
struct StepSize {
    entries: usize,
    weight_after_last: Option<u64>,
}

/// Stores `item` if `allow` accepts what the key now holds and `claim`, if any, still stands.
/// `allow` runs under the stripe's lock, perhaps more than once; its last answer counts.
///
/// The key's stripe stays locked from that answer until the entry is in, evictions included,
/// so two puts of one new key never both evict.
#[inline]
pub(super) fn put_unreported<K, V>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    item: Item<K, V>,
    claim: Option<ClaimId>,
    removals: &mut Removals<'_, K, V>,
    mut allow: impl FnMut(Option<Item<&K, &V>>) -> bool,
) -> PutResult<K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    let weight = engine.weigh(&item.key, &item.value);
    if item.deadline != Moment::NEVER || engine.idle_time.is_some() {
        enlist_reaper(engine);
    }
    let mut waited_for = None;
    let mut step = StepSize { entries: STEP, weight_after_last: None };
    loop {
        let eviction = waited_for.take();
        let mut stripe = engine.stripes.lock_for(hash.tag());
        let found = engine.find_or_expire(&mut stripe, hash, &item.key, removals);
        if !allow(found.map(|slot| stripe.entries.item(slot)))
            || claim.is_some_and(|id| !stripe.claims.holds(hash.tag(), id))
        {
            return PutResult::Declined;
        }

        let old_weight = found.map(|slot| stripe.entries.table[slot].weight);
        if let (Some(slot), Some(old)) = (found, old_weight)
            && weight <= old
        {
            drop(eviction);
            engine.usage.exchange(Amount::entry(old), Amount::entry(weight));
            return PutResult::Replaced(replace(engine, &mut stripe, slot, item, weight));
        }

        let Some(mut eviction) = eviction.or_else(|| engine.eviction.try_lock()) else {
            // Release the stripe first: the eviction lock's holder may be waiting for it.
            drop(stripe);
            waited_for = Some(engine.eviction.lock());
            continue;
        };
        if let Err(error) = eviction.limits.check_fits(weight) {
            return PutResult::TooHeavy(item.key, error);
        }
        let incoming = Amount {
            len: found.is_none().into(),
            weight: (weight - old_weight.unwrap_or(0)).into(),
        };
        let fits =
            reserve(engine, &mut eviction, &mut stripe, found, incoming, &mut step, removals);
        if !fits {
            // The listener is not called until the put ends, as it might ask for this key.
            stripe.hand_over();
            eviction.hand_over();
            continue;
        }
        if found.is_none() {
            let (usage, accesses) = (&engine.usage, &engine.accesses);
            engine.policy.before_insert(&mut eviction.tuning, hash.tag(), weight, usage, accesses);
        }
        // Stamped under the eviction lock, so that new entries are ordered as their evictions were.
        let stamp = engine.accesses.next();
        drop(eviction);
        let put = match found {
            Some(slot) => PutResult::Replaced(replace(engine, &mut stripe, slot, item, weight)),
            None => insert(engine, &mut stripe, hash, item, weight, stamp),
        };
        stripe.shrink_if_sparse();
        drop(stripe);
        split_if_crowded(engine, engine.usage.get().len);
        return put;
    }
}

/// As [`put_unreported`], with the listener told of everything that left.
#[inline]
pub(crate) fn put<K, V>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    item: Item<K, V>,
    claim: Option<ClaimId>,
    allow: impl FnMut(Option<Item<&K, &V>>) -> bool,
) -> PutResult<K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    let mut removals = engine.removals();
    let put = put_unreported(engine, hash, item, claim, &mut removals, allow);
    if let PutResult::Replaced(old) = &put {
        removals.report(&old.key, &old.value, RemovalCause::Replaced);
    }
    put
}

/// Makes room for `incoming`.
#[inline]
fn reserve<K, V>(
    engine: &Engine<K, V>,
    eviction: &mut EvictionState,
    stripe: &mut Stripe<K, V>,
    growing: Option<Slot>,
    incoming: Amount,
    step: &mut StepSize,
    removals: &mut Removals<'_, K, V>,
) -> bool {
    // Pin a growing entry and stop its timer, so that it is not removed to make its own room.
    let pinned = growing.map(|slot| {
        stripe.entries.pin(slot);
        (slot, stripe.entries.set_expiry(slot, Expiry::NEVER))
    });
    // During a shrink the cache is over its limits. A put then evicts only for its own entry.
    let (used, goal) = (engine.usage.get(), eviction.goal());
    let own_weight =
        incoming.weight + growing.map_or(0, |slot| stripe.entries.table[slot].weight.into());
    let goal = Limits {
        max_capacity: goal.max_capacity.max(used.len),
        max_weight: goal.max_weight.max(used.weight).max(own_weight),
    };
    if step.weight_after_last.is_some_and(|weight| used.weight > weight) {
        step.entries = step.entries.saturating_mul(2);
    }
    let fits = make_room(engine, eviction, Some(stripe), removals, incoming, goal, step.entries);
    if !fits {
        step.weight_after_last = Some(engine.usage.get().weight);
    }

    eviction.note_filled(stripe.index(), || engine.accesses.upcoming());
    if let Some((slot, expiry)) = pinned {
        stripe.entries.unpin(Access { stamp: engine.accesses.next(), slot });
        engine.deadlines.set(stripe, slot, expiry);
        if !fits {
            engine.promote(stripe, slot);
        }
    }
    fits
}

#[inline]
fn insert<K, V>(
    engine: &Engine<K, V>,
    stripe: &mut Stripe<K, V>,
    hash: KeyHash,
    item: Item<K, V>,
    weight: u32,
    stamp: u64,
) -> PutResult<K, V> {
    let mut node = Node::new(item.key, item.value, hash.tag(), weight, stamp);
    node.set(Flag::Newcomer, u64::from(hash.tag().0) >= stripe.unlisted_from);
    let slot = stripe.entries.insert(node);
    engine.policy.after_insert(stripe, hash.tag(), weight);
    let expiry = engine.expiry_with(item.deadline);
    // Skipping `set` avoids a cache miss on the new node, which has no timer to remove.
    if expiry != Expiry::NEVER {
        engine.deadlines.set(stripe, slot, expiry);
    }
    stripe.claims.revoke(hash.tag());
    engine.revision.note_change();
    PutResult::Inserted
}

/// Swaps `item` into a node and promotes it. The key is swapped too: it may share an
/// allocation with its value.
#[inline]
fn replace<K, V>(
    engine: &Engine<K, V>,
    stripe: &mut Stripe<K, V>,
    slot: Slot,
    item: Item<K, V>,
    weight: u32,
) -> Item<K, V> {
    let node = &mut stripe.entries.table[slot];
    let key = mem::replace(&mut node.key, item.key);
    let value = mem::replace(&mut node.value, item.value);
    let (tag, old_weight) = (node.tag, node.weight);
    if old_weight != weight {
        let queue = stripe.entries.set_weight(slot, weight);
        engine.policy.recount(queue, Amount::entry(old_weight), Amount::entry(weight));
    }
    engine.promote(stripe, slot);
    let deadline = engine.deadlines.set(stripe, slot, engine.expiry_with(item.deadline)).deadline;
    stripe.claims.revoke(tag);
    engine.revision.note_change();
    Item { key, value, deadline }
}

/// Removes a key if `allow` accepts what it holds and `claim`, if any, still stands.
pub(crate) fn remove<K, V, Q>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    key: &Q,
    claim: Option<ClaimId>,
    allow: impl FnOnce(Item<&K, &V>) -> bool,
) -> Option<Item<K, V>>
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    let mut removals = engine.removals();
    let mut stripe = engine.stripes.lock_for(hash.tag());
    let found = engine.find_or_expire(&mut stripe, hash, key, &mut removals);
    if claim.is_some_and(|id| !stripe.claims.holds(hash.tag(), id))
        || found.is_some_and(|slot| !allow(stripe.entries.item(slot)))
    {
        return None;
    }
    // Even for an absent key: a load in progress may have read what this remove invalidates.
    stripe.claims.revoke(hash.tag());
    let (item, amount) = engine.extract(&mut stripe, found?);
    engine.usage.release(amount);
    engine.revision.note_change();
    stripe.shrink_if_sparse();
    drop(stripe);
    removals.report(&item.key, &item.value, RemovalCause::Removed);
    Some(item)
}

#[cfg(all(test, not(shuttle)))]
mod tests {
    use std::sync::Arc;

    use super::super::state::Settings;
    use super::*;
    use crate::cache::clock::Clock;

    #[test]
    fn light_puts_cannot_starve_a_heavy_one() {
        const LIMIT: u64 = 20_000;
        const LIGHT_PUTS: u64 = 10 * LIMIT;
        let settings = Settings {
            weigher: Some(Arc::new(|_: &u64, &weight: &u32| weight)),
            listener: None,
            default_ttl: None,
            idle_time: None,
            clock: Clock::manual(),
            prefetch: |_| {},
        };
        let limits = Limits { max_capacity: Limits::UNLIMITED, max_weight: LIMIT };
        let engine = Engine::new(settings, limits, Default::default(), Default::default());
        let item = |key, value| Item { key, value, deadline: Moment::NEVER };
        let stripe_of = |key| engine.stripes.index_of(KeyHash::new(key).tag());
        // Avoid the heavy key's stripe, which is locked while the light keys are put.
        let mut light_keys = (1..LIGHT_PUTS).filter(|&key| stripe_of(key) != stripe_of(0));
        let mut fill = || {
            while engine.usage().weight < LIMIT {
                let key = light_keys.next().expect("the heavy put is starving");
                put(&engine, KeyHash::new(key), item(key, 1), None, |_| true);
            }
        };
        (LIGHT_PUTS..).take(LIMIT as usize).for_each(|key| {
            put(&engine, KeyHash::new(key), item(key, 1), None, |_| true);
        });

        // The worst case: before each of its steps, light puts take all the room that it has made.
        let mut steps = 0;
        let heavy = put(&engine, KeyHash::new(0), item(0, 10_000), None, |_| {
            fill();
            steps += 1;
            true
        });
        assert!(matches!(heavy, PutResult::Inserted) && steps > 2);
    }
}
