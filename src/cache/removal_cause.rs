//! What the listener is told.

/// Why a value left the cache.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum RemovalCause {
    /// It made room for others, or a shrink left none for it.
    Evicted,
    /// Its TTL or its idle time ran out.
    Expired,
    /// It was removed by key.
    Removed,
    /// Another value was put under its key.
    Replaced,
    /// The cache was cleared.
    Cleared,
}
