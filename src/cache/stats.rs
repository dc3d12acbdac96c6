//! Counters, kept by each stripe under its own lock and summed on request.

use serde::{Deserialize, Serialize};

use super::common::STRIPES;
use super::{Cache, Engine};

/// A cache's counters at one moment. They start from zero in a new or restored cache.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct CacheStats {
    /// Gets that found their key.
    pub hits: u64,
    /// Gets that did not.
    pub misses: u64,
    /// Always `hits + misses`.
    pub requests: u64,
    /// Entries removed to make room, or by a shrink.
    pub evictions: u64,
    /// Entries removed because their TTL ran out.
    pub expirations: u64,
}

impl CacheStats {
    /// `hits / requests`, from 0 to 1; 0 before the first request.
    pub fn hit_rate(&self) -> f64 {
        self.hits as f64 / self.requests.max(1) as f64
    }
}

/// How evenly the stripes are used.
pub(crate) struct StripeStats {
    pub fewest_entries: usize,
    pub most_entries: usize,
    pub contentions: u64,
}

impl<K, V> Engine<K, V> {
    pub(crate) fn stripe_stats(&self) -> StripeStats {
        let mut stats = StripeStats { fewest_entries: usize::MAX, most_entries: 0, contentions: 0 };
        for stripe in (0..STRIPES).map(|index| self.lock(index)) {
            stats.fewest_entries = stats.fewest_entries.min(stripe.entries.slab.len());
            stats.most_entries = stats.most_entries.max(stripe.entries.slab.len());
            stats.contentions += stripe.contentions;
        }
        stats
    }

    /// Forgets what replaying a journal counted.
    pub(crate) fn reset_stats(&self) {
        for mut stripe in (0..STRIPES).map(|index| self.lock(index)) {
            (stripe.hits, stripe.misses, stripe.evictions, stripe.expirations) = (0, 0, 0, 0);
        }
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The counters so far.
    pub fn stats(&self) -> CacheStats {
        let mut stats = CacheStats::default();
        for stripe in (0..STRIPES).map(|index| self.engine.lock(index)) {
            stats.hits += stripe.hits;
            stats.misses += stripe.misses;
            stats.evictions += stripe.evictions;
            stats.expirations += stripe.expirations;
        }
        stats.requests = stats.hits + stats.misses;
        stats
    }
}
