//! Bringing a copy of a cache up to date: what the original tells of its entries, and how the copy
//! takes that in.

use std::borrow::Borrow;
use std::mem::replace;

use super::evict::{STEP, make_room, with_evictor};
use super::expiry::{enlist_reaper, reclaim_into};
use super::listing::ListedEntry;
use super::prepared::Prepared;
use super::removals::{Listener, Removals};
use super::split::split_if_crowded;
use super::state::Engine;
use crate::cache::clock::Moment;
use crate::cache::common::{Amount, KeyHash, Limits};
use crate::cache::policy::PolicySummary;
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::{Access, Node};

/// What has become of a key since it was copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Update {
    /// It has this value, and is now the most recently used entry.
    Used,
    /// It has kept its value, and is now the most recently used entry.
    Read,
    /// It has kept its value and its place, but perhaps not its deadline.
    Retimed,
    Removed,
}

/// The state of a cache, apart from its entries.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Summary {
    pub len: u64,
    pub limits: Limits,
    pub policy: Option<PolicySummary>,
}

pub(crate) fn summarize<K, V>(engine: &Engine<K, V>) -> Summary {
    let eviction = engine.eviction.lock();
    let policy = engine.policy.summarize(&eviction.tuning);
    Summary { len: engine.usage.get().len, limits: eviction.limits, policy }
}

/// Entries that are used from now on have this stamp or a higher one.
pub(crate) fn upcoming_stamp<K, V>(engine: &Engine<K, V>) -> u64 {
    engine.accesses.upcoming()
}

/// The stamp of this key's entry, and the entry as a listing would copy it.
pub(crate) fn locate<K, V, Q, T>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    key: &Q,
    copy: impl FnOnce(&K, &V) -> T,
) -> Option<(u64, ListedEntry<T>)>
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    let mut stripe = engine.stripes.lock_for(hash.tag());
    let slot = engine.find_unexpired(&stripe, hash, key)?;
    let (hint, expiry) = (engine.policy.hint(&mut stripe, slot), stripe.entries.expiry(slot));
    let node = &stripe.entries.table[slot];
    Some((node.stamp(), ListedEntry { data: copy(&node.key, &node.value), hint, expiry }))
}

/// Applies updates to a cache that nothing else uses until [`Self::finish`]. No entry expires until
/// then, since a later update may extend its deadline. The cache's listener is never called.
pub(crate) struct CatchUp<'a, K, V> {
    pub(in crate::cache) engine: &'a Engine<K, V>,
    /// Hears of each entry that leaves, or is not kept.
    pub(in crate::cache) dropped: Option<&'a Listener<K, V>>,
}

impl<K, V> CatchUp<'_, K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    pub fn apply(&self, update: Update, entry: Prepared<K, V>) {
        let Prepared { mut key, mut value, expiry, hash, mut weight, hint } = entry;
        let (engine, mut removals) = (self.engine, Removals::new(self.dropped));
        let mut eviction = engine.eviction.lock();
        let mut stripe = engine.stripes.lock_for(hash.tag());
        let mut is_stored = update == Update::Used;
        match stripe.entries.find(hash.tag(), &key) {
            Some(slot) if update == Update::Retimed => {
                engine.deadlines.set(&mut stripe, slot, expiry);
            }
            Some(slot) => {
                let (old, amount) = engine.extract(&mut stripe, slot);
                engine.usage.release(amount);
                if update == Update::Read {
                    let unused = (replace(&mut key, old.key), replace(&mut value, old.value));
                    removals.push(unused.0, unused.1, RemovalCause::Replaced);
                    (weight, is_stored) = (amount.weight as u32, true);
                } else {
                    removals.push(old.key, old.value, RemovalCause::Replaced);
                }
            }
            None => {}
        }
        if !is_stored || eviction.limits.check_fits(weight).is_err() {
            removals.push(key, value, RemovalCause::Evicted);
            return stripe.shrink_if_sparse();
        }
        let stamp = engine.accesses.next();
        eviction.note_filled(stripe.index(), || stamp);
        let slot = stripe.entries.insert(Node::new(key, value, hash.tag(), weight, stamp));
        engine.policy.follow_entry(&mut stripe, Access { stamp, slot }, hint);
        engine.deadlines.set(&mut stripe, slot, expiry);
        engine.usage.exchange(Amount::default(), Amount::entry(weight));
        drop((stripe, eviction));
        self.evict_excess();
        split_if_crowded(engine, engine.usage.get().len);
    }

    /// Ends a round of updates.
    pub fn follow(&self, summary: &PolicySummary) {
        let policy = &self.engine.policy;
        with_evictor(self.engine, |evictor, tuning| policy.follow(evictor, tuning, summary));
    }

    /// Takes time in proportion to the entries that have expired, so it is not part of `finish`.
    pub fn drop_expired(&self) {
        reclaim_into(self.engine, &mut Removals::new(self.dropped));
    }

    pub fn finish(self, limits: Limits) {
        let engine = self.engine;
        engine.eviction.lock().limits = limits;
        self.evict_excess();
        engine.published.set(limits);
        if engine.deadlines.earliest() != Moment::NEVER {
            enlist_reaper(engine);
        }
    }

    pub fn evict_excess(&self) {
        let engine = self.engine;
        loop {
            let (mut removals, mut eviction) =
                (Removals::new(self.dropped), engine.eviction.lock());
            let (used, goal) = (engine.usage.get(), eviction.goal());
            if used.len <= goal.max_capacity && used.weight <= goal.max_weight {
                return;
            }
            make_room(engine, &mut eviction, None, &mut removals, Amount::default(), goal, STEP);
        }
    }
}
