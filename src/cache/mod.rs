//! The engine: a lock-striped map with one global recency order. docs/architecture.md explains it.
//!
//! | module | job |
//! |---|---|
//! | `slab`, `recency`, `timers`, `store`, `stripe` | what one lock guards |
//! | `shared`, `counters`, `hash`, `sync` | what the stripes have in common; reads |
//! | `write`, `evict`, `bounds`, `tinylfu` | puts, removes and making room |
//! | `conditional`, `loading`, `claims`, `flight` | atomic operations and shared loads |
//! | `expiry`, `clock`, `limits`, `clear`, `removal` | the ways in which entries leave |
//! | `listing`, `walk`, `bulk` | entries out and in, in order |
//! | `raw` | what the rest of the crate may use |

mod bounds;
mod builder;
mod bulk;
mod claim_guard;
mod clear;
mod clock;
mod common;
mod conditional;
mod error;
mod evict;
mod expiry;
mod hasher;
mod limits;
mod listing;
mod loading;
mod policy;
#[cfg(all(test, shuttle))]
mod races;
mod raw;
mod removal;
mod shared;
mod stats;
mod stripe;
mod walk;
mod write;

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

pub use builder::CacheBuilder;
pub use clock::Clock;
pub(crate) use clock::{ClockReading, Moment, UnixNanos};
pub(crate) use common::{Item, KeyHash, LimitChange, Limits, prefetch};
pub use conditional::{PutOptions, PutOutcome};
pub use error::{ConcurrentModification, Error};
pub use hasher::DefaultHashBuilder;
pub use listing::EntryIter;
pub(crate) use listing::{Fingerprint, Listing};
pub use policy::Policy;
pub(crate) use policy::{PolicyHint, Segment};
pub use removal::RemovalCause;
use shared::Engine;
pub use stats::CacheStats;
pub(crate) use write::PutResult;

/// A concurrent cache that evicts in exact least-recently-used order, and can save and restore it.
///
/// Clones are cheap and share one cache. Reads return clones of values, made under a short lock,
/// so wrap large values in an [`Arc`]. For "known to have no value", use `V = Option<T>`.
///
/// ```
/// let cache = warmcache::Cache::new(2);
/// cache.put("a", 1);
/// cache.put("b", 2);
/// assert_eq!(cache.get("a"), Some(1));
/// cache.put("c", 3);
/// assert_eq!(cache.keys_snapshot(), ["c", "a"]);
/// ```
///
/// A panic in `Hash`, `Eq`, `Clone`, a weigher or a loader reaches the caller; one in the listener
/// or in the `Drop` of a discarded entry is caught. All leave the cache usable. `Eq` and `Clone` run
/// under a lock, and must not call the cache.
pub struct Cache<K, V, S = DefaultHashBuilder> {
    engine: Arc<Engine<K, V>>,
    hasher: S,
}

impl<K, V, S: Clone> Clone for Cache<K, V, S> {
    fn clone(&self) -> Self {
        Self { engine: self.engine.clone(), hasher: self.hasher.clone() }
    }
}

// No users' code runs while the cache is half changed.
impl<K, V, S> std::panic::UnwindSafe for Cache<K, V, S> {}
impl<K, V, S> std::panic::RefUnwindSafe for Cache<K, V, S> {}

impl<K, V> Cache<K, V> {
    /// An exact LRU cache of at most `max_capacity` entries. No memory is reserved for them.
    ///
    /// # Panics
    /// If `max_capacity` is zero. [`CacheBuilder::build`] returns an error instead.
    #[track_caller]
    pub fn new(max_capacity: usize) -> Self {
        match Self::builder().max_capacity(max_capacity).build() {
            Ok(cache) => cache,
            Err(error) => panic!("{error}"),
        }
    }

    /// Starts configuring a cache.
    pub fn builder() -> CacheBuilder<K, V> {
        CacheBuilder::new()
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// The number of entries, counting any that have expired and are not yet reclaimed.
    pub fn len(&self) -> usize {
        self.engine.usage.get().len as usize
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the entries that [`len`](Self::len) counts.
    pub fn weight(&self) -> u64 {
        self.engine.usage.get().weight
    }

    /// How entries are chosen for eviction.
    pub fn policy(&self) -> Policy {
        self.engine.policy.name()
    }

    #[inline]
    fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash
    where
        S: BuildHasher,
    {
        KeyHash::new(self.hasher.hash_one(key))
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns a key's value, makes it the most recently used, and counts a hit or a miss.
    #[inline]
    pub fn get<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.engine.get(self.hash(key), key, |item| item.value.clone())
    }

    /// Returns a key's value without promoting it or counting.
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.engine.peek(self.hash(key), key, |item| item.value.clone())
    }

    /// Whether a key is present, without promoting it or counting.
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.engine.peek(self.hash(key), key, |_| ()).is_some()
    }

    /// Stores a value as the most recently used, with the default TTL if there is one, and returns
    /// the value that it replaced.
    ///
    /// An entry that is heavier than the whole cache is not stored. The key's older value is then
    /// removed and returned all the same, so that nobody reads it as current.
    /// [`try_put`](Self::try_put) reports an error instead.
    #[inline]
    pub fn put(&self, key: K, value: V) -> Option<V> {
        self.put_or_remove(Item { key, value, deadline: self.engine.deadline_for(None) })
    }

    /// As [`put`](Self::put), for an entry that expires after `ttl`.
    pub fn put_with_ttl(&self, key: K, value: V, ttl: Duration) -> Option<V> {
        self.put_or_remove(Item { key, value, deadline: self.engine.deadline_for(Some(ttl)) })
    }

    #[inline]
    fn put_or_remove(&self, item: Item<K, V>) -> Option<V> {
        let hash = self.hash(&item.key);
        match self.engine.put_reported(hash, item, None, |_| true) {
            PutResult::Replaced(old) => Some(old.value),
            PutResult::TooHeavy(key, _) => {
                Some(self.engine.remove(hash, &key, None, |_| true)?.value)
            }
            PutResult::Inserted | PutResult::Declined => None,
        }
    }

    /// Removes a key and returns its value.
    pub fn remove<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        Some(self.engine.remove(self.hash(key), key, None, |_| true)?.value)
    }
}
