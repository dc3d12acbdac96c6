//! Filling a new cache from entries in MRU→LRU order, without the cost of a put for each.

use super::clock::Moment;
use super::common::{AccessCounter, Amount, Item, KeyHash, Limits, STRIPES};
use super::stripe::{Node, Segment, Stripe};
use super::tinylfu::PolicyHint;
use super::{Engine, Policy};

pub(crate) struct BulkLoad<'a, K, V> {
    engine: &'a Engine<K, V>,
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
    hint: Option<PolicyHint>,
}

pub(crate) struct DuplicateKey;

impl<K, V> Prepared<K, V> {
    #[inline]
    pub(super) fn new(
        engine: &Engine<K, V>,
        hash: KeyHash,
        item: Item<K, V>,
        hint: Option<PolicyHint>,
    ) -> Self {
        Self { weight: engine.weigh(&item.key, &item.value), item, hash, hint }
    }
}

impl<'a, K, V> BulkLoad<'a, K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// `core` must be new, and unused until [`Self::finish`].
    pub(super) fn new(engine: &'a Engine<K, V>, window_share: Option<f64>) -> Self {
        if let Some(share) = window_share {
            engine.eviction.lock().tuning.set_window_share(share);
        }
        Self {
            stripes: (0..STRIPES).map(Stripe::new).collect(),
            frequencies: vec![Vec::new(); STRIPES],
            limits: engine.limits(),
            used: Amount::default(),
            full: false,
            engine,
        }
    }

    /// Adds an entry as older than all before it, unless the cache is full: a smaller cache keeps
    /// the most recent entries. One that could never fit is skipped.
    #[inline]
    pub fn push(&mut self, Prepared { item, hash, weight, hint }: Prepared<K, V>) {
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

        let engine = self.engine;
        let segment = match engine.policy {
            Policy::Lru => Segment::Window,
            Policy::TinyLfu => {
                let hint = hint.unwrap_or(PolicyHint::UNKNOWN);
                self.frequencies[hash.stripe()].push(hint.frequency);
                hint.segment
            }
        };
        let stripe = &mut self.stripes[hash.stripe()];
        let node = Node::new(item.key, item.value, hash.tag(), weight);
        let slot =
            stripe.entries.append_unindexed(node, segment, AccessCounter::FIRST - self.used.len);
        engine.recount(stripe, segment, Amount::default(), Amount::entry(weight));
        if item.deadline != Moment::NEVER {
            engine.set_deadline(stripe, slot, item.deadline);
        }
    }

    pub fn finish(self) -> Result<(), DuplicateKey> {
        let engine = self.engine;
        let mut any_deadline = false;
        for (mut stripe, frequencies) in self.stripes.into_iter().zip(self.frequencies) {
            if !stripe.entries.index_all() {
                return Err(DuplicateKey);
            }
            for (slot, frequency) in (0..).zip(frequencies) {
                let tag = stripe.entries.slab[slot].tag();
                stripe.sketch.raise_to(tag, frequency, stripe.entries.slab.len());
            }
            any_deadline |= stripe.entries.earliest_deadline().is_some();
            let mut eviction = engine.eviction.lock();
            for segment in Segment::ALL {
                eviction.bounds[segment as usize]
                    .set(stripe.index, engine.bound(&mut stripe, segment));
            }
            let index = stripe.index;
            *engine.lock(index) = stripe;
        }
        engine.usage.exchange(Amount::default(), self.used);
        if any_deadline {
            engine.start_reaper();
        }
        Ok(())
    }
}
