//! What the cache can refuse.

/// Why a cache was not built, resized or written to. Nothing was changed.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The entry limit was zero.
    #[error("max_capacity must be at least 1, but 0 was given")]
    ZeroCapacity,
    /// The weight limit was zero.
    #[error("max_weight must be at least 1, but 0 was given")]
    ZeroWeight,
    /// The builder was given neither limit.
    #[error("a cache needs a limit: set max_capacity, max_weight or both")]
    NoLimit,
    /// The entry could not fit even in an empty cache.
    #[error("the entry weighs {weight}, more than the cache's max_weight of {max_weight}")]
    #[non_exhaustive]
    TooHeavy {
        /// The entry's weight.
        weight: u64,
        /// The cache's limit.
        max_weight: u64,
    },
}

/// The cache's contents changed while an [`EntryIter`](crate::EntryIter) was in use.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the cache's contents changed during the iteration")]
#[non_exhaustive]
pub struct ConcurrentModification;
