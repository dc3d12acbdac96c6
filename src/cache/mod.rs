//! The cache: a lock-striped map with one global recency order. The files here are its public face,
//! and the folders are its insides.
//!
//! | module | job |
//! |---|---|
//! | `handle`, `conditional`, `loading`, `iter` | [`Cache`] and its methods, by topic |
//! | `builder` | making a cache |
//! | `raw` | what the rest of the crate may do with a cache beyond its public API |
//! | `engine` | what spans the stripes: reads, writes, eviction, expiry, limits, listing, bulk load |
//! | `policy` | LRU and W-TinyLFU, behind one seam that the engine calls |
//! | `stripe` | what one lock guards |
//! | `common` | the small private parts that those three share |
//! | `clock`, `encoding`, `error`, `hasher`, `removal_cause`, `stats` | the other public types |

mod builder;
mod clock;
mod common;
mod conditional;
mod encoding;
mod engine;
mod error;
mod handle;
mod hasher;
mod iter;
mod loading;
mod policy;
#[cfg(all(test, shuttle))]
mod race_tests;
mod raw;
mod removal_cause;
mod stats;
mod stripe;

pub use builder::CacheBuilder;
pub use clock::Clock;
pub(crate) use clock::{ClockReading, Moment, UnixNanos};
pub(crate) use common::{Expiry, Item, KeyHash, LimitChange, Limits, prefetch};
pub use conditional::{PutOptions, PutOutcome};
pub use encoding::Encoding;
pub(crate) use engine::{
    Fingerprint, ListedEntry, Listener, Listing, Prepared, PutResult, Summary, Unallocated, Update,
};
pub use error::{ConcurrentModification, Error};
pub use handle::Cache;
pub use hasher::DefaultHashBuilder;
pub use iter::EntryIter;
pub use loading::Loaded;
pub use policy::Policy;
pub(crate) use policy::{PolicyHint, PolicySummary, Segment};
pub use removal_cause::RemovalCause;
pub use stats::CacheStats;
