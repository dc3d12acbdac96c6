//! [`Cache`], and its plain operations.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use super::common::{Item, KeyHash, LimitChange, Limits};
use super::engine::{self, Engine, PutResult};
use super::error::Error;
use super::hasher::DefaultHashBuilder;
use super::policy::Policy;
use super::stats::CacheStats;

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
    pub(super) engine: Arc<Engine<K, V>>,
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

impl<K, V, S> Cache<K, V, S> {
    pub(super) fn from_parts(engine: Arc<Engine<K, V>>, hasher: S) -> Self {
        Self { engine, hasher }
    }

    /// The number of entries, counting any that have expired and are not yet reclaimed.
    pub fn len(&self) -> usize {
        self.engine.usage().len as usize
    }

    /// Whether [`len`](Self::len) is zero.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The total weight of the entries that [`len`](Self::len) counts.
    pub fn weight(&self) -> u64 {
        self.engine.usage().weight
    }

    /// How entries are chosen for eviction.
    pub fn policy(&self) -> Policy {
        self.engine.policy_name()
    }

    /// The counters so far.
    pub fn stats(&self) -> CacheStats {
        engine::stats(&self.engine)
    }

    /// The most entries that the cache holds.
    pub fn max_capacity(&self) -> usize {
        usize::try_from(self.engine.limits().max_capacity).unwrap_or(usize::MAX)
    }

    /// The most total weight that the cache holds, if that is limited.
    pub fn max_weight(&self) -> Option<u64> {
        Some(self.engine.limits().max_weight).filter(|&limit| limit != Limits::UNLIMITED)
    }

    /// Changes the entry limit, and returns how many entries had to go.
    ///
    /// A shrink evicts from the LRU end before it returns, in short steps while other threads go on.
    ///
    /// # Errors
    /// [`Error::ZeroCapacity`].
    pub fn set_max_capacity(&self, max_capacity: usize) -> Result<usize, Error> {
        engine::resize(
            &self.engine,
            LimitChange { max_capacity: Some(max_capacity as u64), max_weight: None },
        )
    }

    /// Changes the weight limit, as [`set_max_capacity`](Self::set_max_capacity) does the other.
    ///
    /// # Errors
    /// [`Error::ZeroWeight`].
    pub fn set_max_weight(&self, max_weight: u64) -> Result<usize, Error> {
        engine::resize(
            &self.engine,
            LimitChange { max_capacity: None, max_weight: Some(max_weight) },
        )
    }

    /// Removes every entry and gives the memory back. The statistics and limits stay.
    ///
    /// Other threads go on meanwhile, so an entry put during the call may stay.
    pub fn clear(&self) {
        engine::clear(&self.engine);
    }

    /// Removes the entries that match, as [`clear`](Self::clear) does all, and returns how many.
    ///
    /// `matches` runs under a lock: keep it quick, and do not call the cache from it.
    ///
    /// A value that is being loaded may match too. So this waits for other threads' loads, for up
    /// to a second in all, and tests their values, perhaps twice. A load that it cannot wait for
    /// does not store its value. [`clear_keys_where`](Self::clear_keys_where) never waits.
    pub fn clear_where(&self, matches: impl FnMut(&K, &V) -> bool) -> usize {
        engine::clear_where(&self.engine, matches)
    }

    /// As [`clear_where`](Self::clear_where), by keys alone. A load in progress does not store its
    /// value if its key matches.
    pub fn clear_keys_where(&self, matches: impl FnMut(&K) -> bool) -> usize {
        engine::clear_keys_where(&self.engine, matches)
    }

    #[inline]
    pub(super) fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash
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
        engine::get(&self.engine, self.hash(key), key, |item| item.value.clone())
    }

    /// Returns a key's value without promoting it or counting.
    pub fn peek<Q>(&self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        engine::peek(&self.engine, self.hash(key), key, |item| item.value.clone())
    }

    /// Whether a key is present, without promoting it or counting.
    pub fn contains_key<Q>(&self, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        engine::peek(&self.engine, self.hash(key), key, |_| ()).is_some()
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
    pub(super) fn put_or_remove(&self, item: Item<K, V>) -> Option<V> {
        let hash = self.hash(&item.key);
        match engine::put(&self.engine, hash, item, None, |_| true) {
            PutResult::Replaced(old) => Some(old.value),
            PutResult::TooHeavy(key, _) => {
                Some(engine::remove(&self.engine, hash, &key, None, |_| true)?.value)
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
        Some(engine::remove(&self.engine, self.hash(key), key, None, |_| true)?.value)
    }

    /// Makes a key expire `ttl` from now, or never for `None`, without promoting it. Returns whether
    /// the key was there.
    pub fn set_ttl<Q>(&self, key: &Q, ttl: Option<Duration>) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        engine::set_deadline(&self.engine, self.hash(key), key, self.engine.clock().deadline(ttl))
    }

    /// The time that a key has left to live unless it is used: `None` if it is absent or never expires.
    pub fn ttl<Q>(&self, key: &Q) -> Option<Duration>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.engine.clock().remaining(engine::expires_at(&self.engine, self.hash(key), key)?)
    }

    /// Removes every expired entry now, and returns how many there were.
    ///
    /// One background thread does this for all caches in turn, up to ten times a second. So only a
    /// cache on a [manual clock](crate::Clock::manual) needs the call.
    pub fn reclaim_expired(&self) -> usize {
        engine::reclaim_expired(&self.engine)
    }
}
