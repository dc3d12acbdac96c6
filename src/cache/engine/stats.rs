//! The counters, which each stripe keeps under its own lock, summed on request.

use super::state::Engine;
use crate::cache::stats::CacheStats;
use crate::cache::stripe::Queue;

/// How evenly the stripes are used.
pub(crate) struct StripeStats {
    pub fewest_entries: usize,
    pub most_entries: usize,
    pub contentions: u64,
}

pub(crate) fn stats<K, V>(engine: &Engine<K, V>) -> CacheStats {
    let mut stats = CacheStats::default();
    for stripe in engine.stripes.indices().map(|index| engine.stripes.lock(index)) {
        stats.hits += stripe.hits;
        stats.misses += stripe.misses;
        stats.evictions += stripe.evictions;
        stats.expirations += stripe.expirations;
    }
    stats.requests = stats.hits + stats.misses;
    stats
}

pub(crate) fn stripe_stats<K, V>(engine: &Engine<K, V>) -> StripeStats {
    let mut stats = StripeStats { fewest_entries: usize::MAX, most_entries: 0, contentions: 0 };
    for stripe in engine.stripes.indices().map(|index| engine.stripes.lock(index)) {
        stats.fewest_entries = stats.fewest_entries.min(stripe.entries.len());
        stats.most_entries = stats.most_entries.max(stripe.entries.len());
        stats.contentions += stripe.contentions;
    }
    stats
}

pub(crate) fn oldest_stamp<K, V>(engine: &Engine<K, V>) -> Option<u64> {
    let of_stripe = |index| {
        let stripe = engine.stripes.lock(index);
        Queue::ALL.into_iter().filter_map(|queue| Some(stripe.entries.oldest(queue)?.stamp)).min()
    };
    engine.stripes.indices().filter_map(of_stripe).min()
}

/// Zeroes the counters, so that replaying a journal does not show in them.
pub(crate) fn reset_stats<K, V>(engine: &Engine<K, V>) {
    for mut stripe in engine.stripes.indices().map(|index| engine.stripes.lock(index)) {
        (stripe.hits, stripe.misses, stripe.evictions, stripe.expirations) = (0, 0, 0, 0);
    }
}
