//! Which entry goes when the cache is full. The engine calls [`EvictionPolicy`], and never asks
//! which policy is in use.
//!
//! | module | job |
//! |---|---|
//! | `lru`, `tinylfu` | the policies |
//! | `evictor` | what the engine lets them do while they make room |
//! | `name` | the public [`Policy`] |

mod evictor;
mod lru;
mod name;
mod tinylfu;

pub(super) use evictor::{Decision, Evictor, Oldest};
pub use name::Policy;
use tinylfu::TinyLfu;
pub(crate) use tinylfu::{PolicyHint, PolicySummary, Segment};

use super::common::{AccessCounter, Amount, Tag, Usage};
use super::stripe::{self, Access, Queue, Slot};

// The engine stores these and never looks inside. LRU leaves them empty.

/// Kept under each stripe's lock.
pub(super) type StripeState = tinylfu::Sketch;
/// Kept under the eviction lock.
pub(super) type Tuning = tinylfu::Tuning;
/// Kept during a bulk load.
pub(super) type LoadState = tinylfu::LoadedHints;

pub(super) type Stripe<K, V> = stripe::Stripe<K, V, StripeState>;

/// An enum and not a trait object, so that under LRU each call inlines to one predictable branch.
pub(super) enum EvictionPolicy {
    Lru,
    TinyLfu(Box<TinyLfu>),
}

impl EvictionPolicy {
    pub fn new(name: Policy) -> Self {
        match name {
            Policy::Lru => Self::Lru,
            Policy::TinyLfu => Self::TinyLfu(Box::default()),
        }
    }

    pub fn name(&self) -> Policy {
        match self {
            Self::Lru => Policy::Lru,
            Self::TinyLfu(_) => Policy::TinyLfu,
        }
    }

    /// Makes an entry the most recently used.
    #[inline(always)]
    pub fn on_hit<K, V>(&self, stripe: &mut Stripe<K, V>, slot: Slot, accesses: &AccessCounter) {
        match self {
            Self::Lru => lru::on_hit(stripe, slot, accesses),
            Self::TinyLfu(tinylfu) => tinylfu.on_hit(stripe, slot, accesses),
        }
    }

    /// Whether a hit, which does not take the eviction lock, can move an entry into `queue`.
    #[inline]
    pub fn hits_can_fill(&self, queue: Queue) -> bool {
        matches!(self, Self::TinyLfu(_)) && queue == Segment::Protected.queue()
    }

    /// Room has been made for a new key.
    #[inline]
    pub fn before_insert(
        &self,
        tuning: &mut Tuning,
        tag: Tag,
        weight: u32,
        usage: &Usage,
        accesses: &AccessCounter,
    ) {
        if let Self::TinyLfu(tinylfu) = self {
            tinylfu.before_insert(tuning, tag, weight, usage.get().len, accesses.upcoming());
        }
    }

    /// A new entry has joined the default queue.
    #[inline]
    pub fn after_insert<K, V>(&self, stripe: &mut Stripe<K, V>, tag: Tag, weight: u32) {
        if let Self::TinyLfu(tinylfu) = self {
            tinylfu.after_insert(stripe, tag, weight);
        }
    }

    /// The engine has removed or reweighed entries, so that `old` in `queue` became `new`.
    #[inline]
    pub fn recount(&self, queue: Queue, old: Amount, new: Amount) {
        if let Self::TinyLfu(tinylfu) = self {
            tinylfu.recount(queue, old, new);
        }
    }

    /// Carries out a [`Decision::MoveTo`]. The entry keeps the stamp of `access`.
    #[inline]
    pub fn move_entry<K, V>(&self, stripe: &mut Stripe<K, V>, access: Access, to: Queue) {
        match self {
            Self::Lru => _ = stripe.entries.move_to(access, to),
            Self::TinyLfu(tinylfu) => tinylfu.move_entry(stripe, access, to),
        }
    }

    /// Evicts one entry, if the cache has any.
    #[inline]
    pub fn evict_one(&self, evictor: &mut impl Evictor<StripeState>, tuning: &mut Tuning) {
        match self {
            Self::Lru => lru::evict_one(evictor),
            Self::TinyLfu(tinylfu) => tinylfu.evict_one(evictor, tuning),
        }
    }

    /// Once there is room: may move up to `limit` entries between the queues.
    #[inline]
    pub fn rebalance(
        &self,
        evictor: &mut impl Evictor<StripeState>,
        tuning: &Tuning,
        limit: usize,
    ) {
        if let Self::TinyLfu(tinylfu) = self {
            tinylfu.rebalance(evictor, tuning, limit);
        }
    }
}

/// What a snapshot keeps of a policy, so that it need not learn it all again.
impl EvictionPolicy {
    #[inline]
    pub fn hint<K, V>(&self, stripe: &mut Stripe<K, V>, slot: Slot) -> Option<PolicyHint> {
        match self {
            Self::Lru => None,
            Self::TinyLfu(tinylfu) => Some(tinylfu.hint(stripe, slot)),
        }
    }

    pub fn window_share(&self, tuning: &Tuning) -> Option<f64> {
        matches!(self, Self::TinyLfu(_)).then(|| tuning.window_share())
    }

    pub fn load_window_share(&self, tuning: &mut Tuning, share: Option<f64>) {
        if let (Self::TinyLfu(_), Some(share)) = (self, share) {
            tuning.set_window_share(share);
        }
    }

    /// Counts the next entry that is loaded. Returns the queue that it must join, and any frequency
    /// to give [`Self::load_frequency`].
    #[inline]
    pub fn load_entry(
        &self,
        state: &mut LoadState,
        hint: Option<PolicyHint>,
        weight: u32,
    ) -> (Queue, Option<u8>) {
        match self {
            Self::Lru => (lru::QUEUE, None),
            Self::TinyLfu(tinylfu) => tinylfu.load_entry(state, hint, weight),
        }
    }

    /// `entries` is how many the stripe will hold.
    #[inline]
    pub fn load_frequency<K, V>(
        &self,
        stripe: &mut Stripe<K, V>,
        tag: Tag,
        frequency: u8,
        entries: usize,
    ) {
        stripe.policy.raise_to(tag, frequency, entries);
    }
}

/// Keeping a copy of a cache in step with the original.
impl EvictionPolicy {
    pub fn summarize(&self, tuning: &Tuning) -> Option<PolicySummary> {
        match self {
            Self::Lru => None,
            Self::TinyLfu(tinylfu) => Some(tinylfu.summarize(tuning)),
        }
    }

    /// Places an entry that the original has just used. It starts in the default queue.
    pub fn follow_entry<K, V>(
        &self,
        stripe: &mut Stripe<K, V>,
        access: Access,
        hint: Option<PolicyHint>,
    ) {
        if let Self::TinyLfu(tinylfu) = self {
            tinylfu.follow_entry(stripe, access, hint);
        }
    }

    pub fn adopt_history<K, V>(
        &self,
        stripe: &mut Stripe<K, V>,
        slot: Slot,
        hint: PolicyHint,
        accesses: &AccessCounter,
    ) {
        if let Self::TinyLfu(tinylfu) = self {
            tinylfu.adopt_history(stripe, slot, hint, accesses);
        }
    }

    pub fn follow(
        &self,
        evictor: &mut impl Evictor<StripeState>,
        tuning: &mut Tuning,
        summary: &PolicySummary,
    ) {
        if let Self::TinyLfu(tinylfu) = self {
            tinylfu.follow(evictor, tuning, summary);
        }
    }
}
