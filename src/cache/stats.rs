//! A cache's counters.

use serde::{Deserialize, Serialize};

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
    /// Entries removed because their TTL or idle time ran out.
    pub expirations: u64,
}

impl CacheStats {
    /// `hits / requests`, from 0 to 1; 0 before the first request.
    pub fn hit_rate(&self) -> f64 {
        self.hits as f64 / self.requests.max(1) as f64
    }
}
