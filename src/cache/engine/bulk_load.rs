//! Filling a new cache from entries in MRU→LRU order, without the cost of a put for each.
//!
//! Entries are first gathered into bins by tag. Once their number is known, the stripes are created
//! and filled one bin at a time, so that the tables being filled fit in the CPU's cache.

use super::listing::listing_size_of;
use super::prepared::Prepared;
use super::removals::{Listener, Removals};
use super::split::{publish_bounds, split_if_crowded};
use super::state::Engine;
use crate::cache::common::{AccessCounter, Amount, Expiry, Limits, Tag};
use crate::cache::policy::LoadState;
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::{Flag, Node};

const BINS: usize = 64;

struct Bin<K, V> {
    nodes: Vec<Node<K, V>>,
    /// For the nodes that are timed.
    expiries: Vec<Expiry>,
    /// For all nodes, if the policy counts uses.
    frequencies: Vec<u8>,
}

pub(crate) struct BulkLoad<'a, K, V> {
    engine: &'a Engine<K, V>,
    dropped: Option<&'a Listener<K, V>>,
    bins: Vec<Bin<K, V>>,
    policy_state: LoadState,
    limits: Limits,
    used: Amount,
    full: bool,
}

/// The entries that a load has gathered, whose tables are not allocated yet.
#[derive(Clone, Copy, Default)]
pub(crate) struct Unallocated {
    /// About what their tables will take.
    pub bytes: u64,
    /// What a listing of them would take.
    pub listing_bytes: u64,
}

pub(crate) struct DuplicateKey;

impl<'a, K, V> BulkLoad<'a, K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// `engine` must be new, and unused until [`Self::finish`].
    pub(in crate::cache) fn new(
        engine: &'a Engine<K, V>,
        window_share: Option<f64>,
        dropped: Option<&'a Listener<K, V>>,
    ) -> Self {
        engine.policy.load_window_share(&mut engine.eviction.lock().tuning, window_share);
        let bin = |_| Bin { nodes: Vec::new(), expiries: Vec::new(), frequencies: Vec::new() };
        Self {
            bins: (0..BINS).map(bin).collect(),
            policy_state: LoadState::default(),
            limits: engine.limits(),
            used: Amount::default(),
            full: false,
            engine,
            dropped,
        }
    }

    /// Adds an entry as older than all before it, unless the cache is full: a smaller cache keeps
    /// the most recent entries. One that could never fit is skipped.
    #[inline]
    pub fn push(&mut self, Prepared { key, value, expiry, hash, weight, hint }: Prepared<K, V>) {
        let could_fit = self.limits.check_fits(weight).is_ok();
        self.full |= could_fit
            && (self.used.len == self.limits.max_capacity
                || self.used.weight + u64::from(weight) > self.limits.max_weight);
        if self.full || !could_fit {
            return Removals::new(self.dropped).report(&key, &value, RemovalCause::Evicted);
        }
        self.used += Amount::entry(weight);

        let bin = &mut self.bins[hash.tag().0 as usize % BINS];
        let (queue, frequency) =
            self.engine.policy.load_entry(&mut self.policy_state, hint, weight);
        let mut node =
            Node::new(key, value, hash.tag(), weight, AccessCounter::FIRST - self.used.len);
        node.set_queue(queue);
        node.set(Flag::Timed, expiry != Expiry::NEVER);
        bin.nodes.push(node);
        bin.expiries.extend((expiry != Expiry::NEVER).then_some(expiry));
        bin.frequencies.extend(frequency);
    }

    pub fn unallocated(&self) -> Unallocated {
        // Bytes for each entry: its node and a share of free slots, a timer, and sketch counters.
        let (node, timer, frequency) = (size_of::<Node<K, V>>() * 4 / 3, 28, 24);
        let bytes = self.bins.iter().map(|bin| {
            bin.nodes.len() * node + bin.expiries.len() * timer + bin.frequencies.len() * frequency
        });
        let bytes = bytes.sum::<usize>() as u64;
        let has_deadlines = self.bins.iter().any(|bin| !bin.expiries.is_empty());
        Unallocated {
            bytes,
            listing_bytes: listing_size_of::<(K, V)>(self.used.len, has_deadlines),
        }
    }

    pub fn finish(self) -> Result<(), DuplicateKey> {
        let engine = self.engine;
        while split_if_crowded(engine, self.used.len) {}
        for (low_bits, bin) in (0..).zip(self.bins) {
            bin.pour(engine, engine.stripes.index_of(Tag(low_bits)))?;
        }
        engine.usage.exchange(Amount::default(), self.used);
        Ok(())
    }
}

impl<K: Eq, V> Bin<K, V> {
    /// Moves the nodes into this bin's stripes: number `first`, and every 64th after it.
    fn pour(self, engine: &Engine<K, V>, first: usize) -> Result<(), DuplicateKey> {
        let mut eviction = engine.eviction.lock();
        let indices = (first..engine.stripes.count()).step_by(BINS);
        let mut stripes: Vec<_> = indices.map(|index| engine.stripes.lock(index)).collect();
        let position = |node: &Node<K, V>| engine.stripes.index_of(node.tag) / BINS;
        let mut counts = vec![0; stripes.len()];
        self.nodes.iter().for_each(|node| counts[position(node)] += 1);
        for (stripe, count) in stripes.iter_mut().zip(&mut counts) {
            stripe.entries.reserve(*count);
            *count += stripe.entries.len();
        }

        let (mut expiries, mut frequencies) =
            (self.expiries.into_iter(), self.frequencies.into_iter());
        for node in self.nodes {
            let position = position(&node);
            let stripe = &mut stripes[position];
            if stripe.entries.find(node.tag, &node.key).is_some() {
                return Err(DuplicateKey);
            }
            if let Some(frequency) = frequencies.next() {
                engine.policy.load_frequency(stripe, node.tag, frequency, counts[position]);
            }
            let expiry = node.is(Flag::Timed).then(|| expiries.next()).flatten();
            stripe.entries.adopt(node, expiry.unwrap_or(Expiry::NEVER));
        }
        stripes.iter_mut().for_each(|stripe| publish_bounds(engine, &mut eviction, stripe));
        Ok(())
    }
}
