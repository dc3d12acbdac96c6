//! The eviction policies, by name.

use std::fmt;

/// How a cache chooses what to evict. Listings and snapshots are in recency order under either.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum Policy {
    /// Exactly the least recently used entry goes.
    #[default]
    Lru,
    /// W-TinyLFU: an entry displaces another only if it is used more often, so scans and loops do
    /// not flush the cache.
    TinyLfu,
}

impl fmt::Display for Policy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.pad(match self {
            Self::Lru => "lru",
            Self::TinyLfu => "tinylfu",
        })
    }
}
