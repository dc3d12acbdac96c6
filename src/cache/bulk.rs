//! Filling a new cache from entries in MRU→LRU order, without the cost of a put for each.

use super::clock::Moment;
use super::counters::{AccessCounter, Amount};
use super::hash::{KeyHash, STRIPES};
use super::recency::Segment;
use super::slab::Node;
use super::stripe::Stripe;
use super::tinylfu::Standing;
use super::{Core, Item, Limits, Policy};

pub(crate) struct BulkLoad<'a, K, V> {
    core: &'a Core<K, V>,
    stripes: Vec<Stripe<K, V>>,
    /// By stripe and slot, under W-TinyLFU. Sketches are sized once the entries are counted.
    frequencies: Vec<Vec<u8>>,
    limits: Limits,
    used: Amount,
    full: bool,
}

/// An entry with its hash and weight worked out, which any thread may do.
pub(crate) struct Prepared<K, V> {
    item: Item<K, V>,
    hash: KeyHash,
    weight: u32,
    standing: Option<Standing>,
}

pub(crate) struct DuplicateKey;

impl<K, V> Prepared<K, V> {
    #[inline]
    pub(super) fn new(
        core: &Core<K, V>,
        hash: KeyHash,
        item: Item<K, V>,
        standing: Option<Standing>,
    ) -> Self {
        Self { weight: core.weigh(&item.key, &item.value), item, hash, standing }
    }
}

impl<'a, K, V> BulkLoad<'a, K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// `core` must be new, and unused until [`Self::finish`].
    pub(super) fn new(core: &'a Core<K, V>, window_share: Option<f64>) -> Self {
        if let Some(share) = window_share {
            core.ledger.lock().tuning.set_window_share(share);
        }
        Self {
            stripes: (0..STRIPES).map(Stripe::new).collect(),
            frequencies: vec![Vec::new(); STRIPES],
            limits: core.limits(),
            used: Amount::default(),
            full: false,
            core,
        }
    }

    /// Adds an entry as older than all before it, unless the cache is full: a smaller cache keeps
    /// the most recent entries. One that could never fit is skipped.
    #[inline]
    pub fn push(&mut self, Prepared { item, hash, weight, standing }: Prepared<K, V>) {
        if self.full || self.limits.check_fits(weight).is_err() {
            return;
        }
        if self.used.len == self.limits.max_capacity
            || self.used.weight + u64::from(weight) > self.limits.max_weight
        {
            self.full = true;
            return;
        }
        self.used += Amount::entry(weight);

        let core = self.core;
        let segment = match core.policy {
            Policy::Lru => Segment::Window,
            Policy::TinyLfu => {
                let standing = standing.unwrap_or(Standing::UNKNOWN);
                self.frequencies[hash.stripe()].push(standing.frequency);
                standing.segment
            }
        };
        let stripe = &mut self.stripes[hash.stripe()];
        let node = Node::new(item.key, item.value, hash.tag(), weight);
        let slot =
            stripe.store.append_unindexed(node, segment, AccessCounter::FIRST - self.used.len);
        core.recount(stripe, segment, Amount::default(), Amount::entry(weight));
        if item.deadline != Moment::NEVER {
            core.set_deadline(stripe, slot, item.deadline);
        }
    }

    pub fn finish(self) -> Result<(), DuplicateKey> {
        let core = self.core;
        let mut any_deadline = false;
        for (mut stripe, frequencies) in self.stripes.into_iter().zip(self.frequencies) {
            if !stripe.store.index_all() {
                return Err(DuplicateKey);
            }
            for (slot, frequency) in (0..).zip(frequencies) {
                let tag = stripe.store.slab[slot].tag();
                stripe.sketch.raise_to(tag, frequency, stripe.store.slab.len());
            }
            any_deadline |= stripe.store.earliest_deadline().is_some();
            let mut ledger = core.ledger.lock();
            for segment in Segment::ALL {
                ledger.bounds[segment as usize].set(stripe.index, core.bound(&mut stripe, segment));
            }
            let index = stripe.index;
            *core.lock(index) = stripe;
        }
        core.usage.exchange(Amount::default(), self.used);
        if any_deadline {
            core.start_reaper();
        }
        Ok(())
    }
}
