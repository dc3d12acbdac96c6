//! The state behind every clone of a cache, and the small steps that keep a stripe and
//! the shared counters in agreement.

use std::borrow::Borrow;
use std::sync::{Arc, Weak};
use std::time::Duration;

use super::deadlines::Deadlines;
use super::eviction_state::EvictionState;
use super::published_limits::PublishedLimits;
use super::removals::{Listener, Removals};
use super::stripes::Stripes;
use crate::cache::clock::{Clock, Moment};
use crate::cache::common::sync::{Mutex, Padded};
use crate::cache::common::{
    AccessCounter, Amount, Expiry, Item, KeyHash, Limits, Lock, Revision, Usage,
};
use crate::cache::encoding::Encoding;
use crate::cache::policy::{EvictionPolicy, Policy, Stripe};
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::Slot;

pub(super) type Weigher<K, V> = Arc<dyn Fn(&K, &V) -> u32 + Send + Sync>;

/// What is fixed when a cache is built.
pub(crate) struct Settings<K, V> {
    pub weigher: Option<Weigher<K, V>>,
    pub listener: Option<Listener<K, V>>,
    pub default_ttl: Option<Duration>,
    pub idle_time: Option<Duration>,
    pub clock: Clock,
    /// Prefetches what a key points to.
    pub prefetch: fn(&K),
}

impl<K, V> Clone for Settings<K, V> {
    fn clone(&self) -> Self {
        let (weigher, listener) = (self.weigher.clone(), self.listener.clone());
        Self { weigher, listener, clock: self.clock.clone(), ..*self }
    }
}

pub(crate) struct Engine<K, V> {
    pub(super) stripes: Stripes<K, V>,
    pub(super) accesses: Padded<AccessCounter>,
    pub(super) eviction: Padded<Lock<EvictionState>>,
    pub(super) usage: Padded<Usage>,
    pub(super) deadlines: Deadlines,
    pub(super) revision: Revision,
    pub(super) published: PublishedLimits,
    /// Only one listing runs at a time, since a node has only one `Newcomer` flag.
    pub(super) listing: Mutex<()>,
    pub(super) policy: EvictionPolicy,
    pub(in crate::cache) encoding: Encoding,
    pub(super) clock: Clock,
    default_ttl: Option<Duration>,
    pub(super) idle_time: Option<Duration>,
    pub(super) prefetch_key: fn(&K),
    weigher: Option<Weigher<K, V>>,
    listener: Option<Listener<K, V>>,
    /// For the thread that reclaims expired entries, which must not keep the cache alive.
    pub(super) this: Weak<Self>,
}

impl<K, V> Engine<K, V> {
    pub(in crate::cache) fn new(
        settings: Settings<K, V>,
        limits: Limits,
        policy: Policy,
        encoding: Encoding,
    ) -> Arc<Self> {
        let policy = EvictionPolicy::new(policy);
        Arc::new_cyclic(|this| Self {
            stripes: Stripes::new(),
            accesses: Padded(AccessCounter::new()),
            eviction: Padded(Lock::new(EvictionState::new(limits, &policy))),
            usage: Padded::default(),
            deadlines: Deadlines::new(),
            revision: Revision::default(),
            published: PublishedLimits::new(limits),
            listing: Mutex::new(()),
            policy,
            encoding,
            clock: settings.clock,
            default_ttl: settings.default_ttl,
            idle_time: settings.idle_time,
            prefetch_key: settings.prefetch,
            weigher: settings.weigher,
            listener: settings.listener,
            this: this.clone(),
        })
    }

    #[inline]
    pub(super) fn removals(&self) -> Removals<'_, K, V> {
        Removals::new(self.listener.as_ref())
    }

    #[inline]
    pub(crate) fn clock(&self) -> &Clock {
        &self.clock
    }

    pub(in crate::cache) fn usage(&self) -> Amount {
        self.usage.get()
    }

    pub(crate) fn policy_name(&self) -> Policy {
        self.policy.name()
    }

    #[inline]
    pub(crate) fn limits(&self) -> Limits {
        self.published.get()
    }

    pub(crate) fn target_limits(&self) -> Limits {
        self.eviction.lock().limits
    }

    pub(crate) fn key_prefetcher(&self) -> fn(&K) {
        self.prefetch_key
    }

    pub(crate) fn has_weigher(&self) -> bool {
        self.weigher.is_some()
    }

    #[inline]
    pub(super) fn weigh(&self, key: &K, value: &V) -> u32 {
        self.weigher.as_ref().map_or(1, |weigher| weigher(key, value))
    }

    #[inline]
    pub(super) fn find_unexpired<Q>(
        &self,
        stripe: &Stripe<K, V>,
        hash: KeyHash,
        key: &Q,
    ) -> Option<Slot>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let slot = stripe.entries.find(hash.tag(), key)?;
        (!self.clock.has_passed(stripe.entries.expiry(slot).moment())).then_some(slot)
    }

    /// Finds a key, reclaiming it instead if it has expired.
    #[inline(always)]
    pub(super) fn find_or_expire<Q>(
        &self,
        stripe: &mut Stripe<K, V>,
        hash: KeyHash,
        key: &Q,
        removals: &mut Removals<'_, K, V>,
    ) -> Option<Slot>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let slot = stripe.entries.find(hash.tag(), key)?;
        if self.clock.has_passed(stripe.entries.expiry(slot).moment()) {
            self.usage.release(self.discard(stripe, slot, RemovalCause::Expired, removals));
            return None;
        }
        Some(slot)
    }

    /// Makes an entry the most recently used.
    #[inline]
    pub(super) fn promote(&self, stripe: &mut Stripe<K, V>, slot: Slot) {
        self.policy.on_hit(stripe, slot, &self.accesses);
    }

    /// Takes an entry out. The caller subtracts the returned amount from the usage.
    #[inline(always)]
    pub(super) fn extract(&self, stripe: &mut Stripe<K, V>, slot: Slot) -> (Item<K, V>, Amount) {
        let (node, deadline) = stripe.entries.remove(slot);
        self.policy.recount(node.queue(), Amount::entry(node.weight), Amount::default());
        (Item { key: node.key, value: node.value, deadline }, Amount::entry(node.weight))
    }

    /// As [`Self::extract`], for an entry that only the listener gets to see.
    #[inline]
    pub(super) fn discard(
        &self,
        stripe: &mut Stripe<K, V>,
        slot: Slot,
        cause: RemovalCause,
        removals: &mut Removals<'_, K, V>,
    ) -> Amount {
        let (item, amount) = self.extract(stripe, slot);
        stripe.evictions += u64::from(cause == RemovalCause::Evicted);
        stripe.expirations += u64::from(cause == RemovalCause::Expired);
        // Listings notice an expiry from the clock, so it need not count as a change.
        if cause != RemovalCause::Expired {
            self.revision.note_change();
        }
        removals.push(item.key, item.value, cause);
        amount
    }

    /// The expiry of an entry that is used now.
    #[inline]
    pub(super) fn expiry_with(&self, deadline: Moment) -> Expiry {
        Expiry { deadline, idle_until: self.clock.deadline(self.idle_time) }
    }

    /// The deadline of an entry that is put now: by `ttl`, or else by the default TTL.
    #[inline]
    pub(crate) fn deadline_for(&self, ttl: Option<Duration>) -> Moment {
        self.clock.deadline(ttl.or(self.default_ttl))
    }
}
