//! Filling a new cache from entries in MRU→LRU order, without the cost of a put for each.

use super::catch_up::CatchUp;
use super::evict::oldest_stamp_bound;
use super::prepared::Prepared;
use super::state::Engine;
use crate::cache::clock::Moment;
use crate::cache::common::{AccessCounter, Amount, Limits, STRIPES};
use crate::cache::policy::{LoadState, Stripe};
use crate::cache::stripe::{Node, Queue};

pub(crate) struct BulkLoad<'a, K, V> {
    engine: &'a Engine<K, V>,
    stripes: Vec<(Stripe<K, V>, LoadState)>,
    limits: Limits,
    used: Amount,
    full: bool,
}

pub(crate) struct DuplicateKey;

impl<'a, K, V> BulkLoad<'a, K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// `engine` must be new, and unused until [`Self::finish`].
    pub(in crate::cache) fn new(engine: &'a Engine<K, V>, window_share: Option<f64>) -> Self {
        engine.policy.load_window_share(&mut engine.eviction.lock().tuning, window_share);
        Self {
            stripes: (0..STRIPES).map(|index| (Stripe::new(index), LoadState::default())).collect(),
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
        let (stripe, policy_state) = &mut self.stripes[hash.stripe()];
        let queue = engine.policy.load_entry(policy_state, hint, weight);
        let node = Node::new(item.key, item.value, hash.tag(), weight);
        let slot =
            stripe.entries.append_unindexed(node, queue, AccessCounter::FIRST - self.used.len);
        if item.deadline != Moment::NEVER {
            engine.deadlines.set(stripe, slot, item.deadline);
        }
    }

    pub fn finish(self) -> Result<CatchUp<'a, K, V>, DuplicateKey> {
        let engine = self.engine;
        for (mut stripe, policy_state) in self.stripes {
            if !stripe.entries.index_all() {
                return Err(DuplicateKey);
            }
            engine.policy.finish_load(&mut stripe, policy_state);
            let mut eviction = engine.eviction.lock();
            for queue in Queue::ALL {
                eviction.oldest_stamps[queue.index()]
                    .set(stripe.index, oldest_stamp_bound(engine, &mut stripe, queue));
            }
            let index = stripe.index;
            *engine.lock(index) = stripe;
        }
        engine.usage.exchange(Amount::default(), self.used);
        Ok(CatchUp::new(engine))
    }
}
