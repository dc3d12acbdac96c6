//! The one path for every put, and the one for every remove.

use std::borrow::Borrow;
use std::mem;

use super::clock::Moment;
use super::common::{Amount, Item, KeyHash, Limits};
use super::evict::{EvictionState, STEP, make_room};
use super::policy::Stripe;
use super::removal::{RemovalCause, Removals};
use super::stripe::{ClaimId, Node, Queue, Slot};
use super::{Engine, Error};

pub(crate) enum PutResult<K, V> {
    Inserted,
    /// Holds what the key had. The listener has yet to be told: see [`Engine::put_reported`].
    Replaced(Item<K, V>),
    /// The condition was not met, or the claim was revoked.
    Declined,
    /// The entry can never fit. Gives its key back.
    TooHeavy(K, Error),
}

/// A heavy put makes its room in steps, and other puts may take it in between. Each time that they
/// do, its step doubles, so it cannot starve.
struct StepSize {
    step: usize,
    weight_after_last: Option<u64>,
}

impl<K, V> Engine<K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// Stores `item` if `allow` accepts what the key now holds and `claim`, if any, still stands.
    /// `allow` runs under the stripe's lock, perhaps more than once; its last answer counts.
    ///
    /// The key's stripe stays locked from that answer until the entry is in, evictions included,
    /// so two puts of one new key never both evict.
    #[inline]
    pub(super) fn put(
        &self,
        hash: KeyHash,
        item: Item<K, V>,
        claim: Option<ClaimId>,
        removals: &mut Removals<'_, K, V>,
        mut allow: impl FnMut(Option<Item<&K, &V>>) -> bool,
    ) -> PutResult<K, V> {
        let weight = self.weigh(&item.key, &item.value);
        if item.deadline != Moment::NEVER {
            self.start_reaper();
        }
        let mut waited_for = None;
        let mut pace = StepSize { step: STEP, weight_after_last: None };
        loop {
            let eviction = waited_for.take();
            let mut stripe = self.lock(hash.stripe());
            let found = self.find_or_expire(&mut stripe, hash, &item.key, removals);
            if !allow(found.map(|slot| stripe.entries.item(slot)))
                || claim.is_some_and(|id| !stripe.claims.holds(hash.tag(), id))
            {
                return PutResult::Declined;
            }

            let old_weight = found.map(|slot| stripe.entries.slab[slot].weight);
            if let (Some(slot), Some(old)) = (found, old_weight)
                && weight <= old
            {
                drop(eviction);
                self.usage.exchange(Amount::entry(old), Amount::entry(weight));
                return PutResult::Replaced(self.replace(&mut stripe, slot, item, weight));
            }

            let Some(mut eviction) = eviction.or_else(|| self.eviction.try_lock()) else {
                // Its holder may be waiting for this stripe.
                drop(stripe);
                waited_for = Some(self.eviction.lock());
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
                self.reserve(&mut eviction, &mut stripe, found, incoming, &mut pace, removals);
            if fits && found.is_none() {
                let cache = || (self.usage.get(), self.accesses.upcoming());
                self.policy.before_insert(&mut eviction.tuning, hash.tag(), weight, cache);
            }
            if !fits {
                // The listener waits for the end: it might ask for this very key.
                continue;
            }
            // Under the eviction lock, so that new entries are in the order in which they evicted.
            let stamp = self.accesses.next();
            drop(eviction);
            let put = match found {
                Some(slot) => PutResult::Replaced(self.replace(&mut stripe, slot, item, weight)),
                None => self.insert(&mut stripe, hash, item, weight, stamp),
            };
            stripe.compact_if_sparse();
            if pace.weight_after_last.is_some() {
                drop(stripe);
                self.compact_all();
            }
            return put;
        }
    }

    /// As [`Self::put`], with the listener told of everything that left.
    #[inline]
    pub(crate) fn put_reported(
        &self,
        hash: KeyHash,
        item: Item<K, V>,
        claim: Option<ClaimId>,
        allow: impl FnMut(Option<Item<&K, &V>>) -> bool,
    ) -> PutResult<K, V> {
        let mut removals = self.removals();
        let put = self.put(hash, item, claim, &mut removals, allow);
        if let PutResult::Replaced(old) = &put {
            removals.report(&old.key, &old.value, RemovalCause::Replaced);
        }
        put
    }

    /// Makes room for `incoming`.
    #[inline]
    fn reserve(
        &self,
        eviction: &mut EvictionState,
        stripe: &mut Stripe<K, V>,
        growing: Option<Slot>,
        incoming: Amount,
        pace: &mut StepSize,
        removals: &mut Removals<'_, K, V>,
    ) -> bool {
        // Out of the order and without a deadline, an entry cannot be its own victim.
        let hidden = growing.map(|slot| {
            (
                slot,
                stripe.entries.recency.forget(slot),
                stripe.entries.set_deadline(slot, Moment::NEVER),
            )
        });
        // During a shrink the cache is over its limits. A put then pays only for itself.
        let used = self.usage.get();
        let goal = Limits {
            max_capacity: eviction.limits.max_capacity.max(used.len),
            max_weight: eviction.limits.max_weight.max(used.weight),
        };
        if pace.weight_after_last.is_some_and(|weight| used.weight > weight) {
            pace.step = pace.step.saturating_mul(2);
        }
        let fits = make_room(self, eviction, Some(stripe), removals, incoming, goal, pace.step);
        if !fits {
            pace.weight_after_last = Some(self.usage.get().weight);
        }

        eviction.bounds[Queue::DEFAULT.index()]
            .note_filled(stripe.index, || self.accesses.upcoming());
        if let Some((slot, queue, deadline)) = hidden {
            stripe.entries.recency.push(queue, slot, self.accesses.next());
            self.set_deadline(stripe, slot, deadline);
            if !fits {
                self.promote(stripe, slot);
            }
        }
        fits
    }

    #[inline]
    fn insert(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        item: Item<K, V>,
        weight: u32,
        stamp: u64,
    ) -> PutResult<K, V> {
        let slot =
            stripe.entries.insert(Node::new(item.key, item.value, hash.tag(), weight), stamp);
        self.policy.after_insert(stripe, hash.tag(), weight);
        self.set_deadline(stripe, slot, item.deadline);
        if let Some(newcomers) = &mut stripe.newcomers {
            newcomers.insert(slot);
        }
        stripe.claims.revoke(hash.tag());
        self.revision.note_change();
        PutResult::Inserted
    }

    /// Swaps `item` into a node and promotes it. The key is swapped too: it may share an
    /// allocation with its value.
    #[inline]
    fn replace(
        &self,
        stripe: &mut Stripe<K, V>,
        slot: Slot,
        item: Item<K, V>,
        weight: u32,
    ) -> Item<K, V> {
        let node = &mut stripe.entries.slab[slot];
        let key = mem::replace(&mut node.key, item.key);
        let value = mem::replace(&mut node.value, item.value);
        let (tag, old_weight) = (node.tag(), node.weight);
        if old_weight != weight {
            let queue = stripe.entries.set_weight(slot, weight);
            self.policy.recount(queue, Amount::entry(old_weight), Amount::entry(weight));
        }
        self.promote(stripe, slot);
        let deadline = self.set_deadline(stripe, slot, item.deadline);
        stripe.claims.revoke(tag);
        self.revision.note_change();
        Item { key, value, deadline }
    }

    /// Removes a key if `allow` accepts what it holds and `claim`, if any, still stands.
    pub(crate) fn remove<Q>(
        &self,
        hash: KeyHash,
        key: &Q,
        claim: Option<ClaimId>,
        allow: impl FnOnce(Item<&K, &V>) -> bool,
    ) -> Option<Item<K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let mut removals = self.removals();
        let mut stripe = self.lock(hash.stripe());
        let found = self.find_or_expire(&mut stripe, hash, key, &mut removals);
        if claim.is_some_and(|id| !stripe.claims.holds(hash.tag(), id))
            || found.is_some_and(|slot| !allow(stripe.entries.item(slot)))
        {
            return None;
        }
        // Even for an absent key: a load in progress may have read what this remove invalidates.
        stripe.claims.revoke(hash.tag());
        let (item, amount) = self.extract(&mut stripe, found?);
        self.usage.release(amount);
        self.revision.note_change();
        stripe.compact_if_sparse();
        drop(stripe);
        removals.report(&item.key, &item.value, RemovalCause::Removed);
        Some(item)
    }
}
