//! All that the rest of the crate may do with a cache beyond its public API.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::ops::Range;
use std::time::Duration;

use super::clock::{Clock, Moment};
use super::common::{Expiry, Item, KeyHash, LimitChange, Limits};
use super::encoding::Encoding;
use super::engine::{
    self, BulkLoad, CatchUp, Fingerprint, ListedEntry, Listener, Listing, Prepared, PutResult,
    StripeStats, Summary, Version,
};
use super::handle::Cache;
use super::policy::PolicyHint;

/// A cache in terms of hashes and deadlines, where the public API has only keys and TTLs.
pub(crate) struct RawCache<'a, K, V, S>(&'a Cache<K, V, S>);

impl<K, V, S> Cache<K, V, S> {
    #[inline]
    pub(crate) fn raw(&self) -> RawCache<'_, K, V, S> {
        RawCache(self)
    }
}

/// Hashing is a step of its own, so that a batch can prefetch before it runs.
impl<K, V, S: BuildHasher> RawCache<'_, K, V, S> {
    #[inline]
    pub fn hash<Q: Hash + ?Sized>(&self, key: &Q) -> KeyHash {
        self.0.hash(key)
    }
}

/// One key.
impl<K, V, S> RawCache<'_, K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Starts loading what an operation on this key will need. Calls in a row overlap their cache
    /// misses, which whole operations cannot.
    #[inline]
    pub fn prefetch(&self, hash: KeyHash) {
        engine::prefetch(&self.0.engine, hash);
    }

    /// Promotes the entry, and counts a hit or a miss. `copy` runs under a lock.
    #[inline]
    pub fn get<Q, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        copy: impl FnOnce(Item<&K, &V>) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        engine::get(&self.0.engine, hash, key, copy)
    }

    /// Promotes the entry, and counts nothing.
    #[inline]
    pub fn touch<Q>(&self, hash: KeyHash, key: &Q)
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        engine::touch(&self.0.engine, hash, key);
    }

    /// Gives an entry that has just been stored the history that it had in another cache.
    pub fn adopt_history<Q>(&self, hash: KeyHash, key: &Q, hint: PolicyHint)
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        engine::adopt_history(&self.0.engine, hash, key, hint);
    }

    /// As [`Self::get`], without promoting or counting.
    #[inline]
    pub fn peek<Q, R>(
        &self,
        hash: KeyHash,
        key: &Q,
        copy: impl FnOnce(Item<&K, &V>) -> R,
    ) -> Option<R>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        engine::peek(&self.0.engine, hash, key, copy)
    }

    /// Stores `item` if `allow` accepts what the key holds. `allow` runs under a lock, perhaps more
    /// than once, and its last answer counts.
    #[inline]
    pub fn put_if(
        &self,
        hash: KeyHash,
        item: Item<K, V>,
        allow: impl FnMut(Option<Item<&K, &V>>) -> bool,
    ) -> PutResult<K, V> {
        engine::put(&self.0.engine, hash, item, None, allow)
    }

    /// Removes a key if `allow` accepts what it holds. `allow` runs under a lock.
    #[inline]
    pub fn remove_if<Q>(
        &self,
        hash: KeyHash,
        key: &Q,
        allow: impl FnOnce(Item<&K, &V>) -> bool,
    ) -> Option<Item<K, V>>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        engine::remove(&self.0.engine, hash, key, None, allow)
    }

    /// The stamp of this key's entry (higher is more recent), and the entry as a listing copies it.
    pub fn locate<Q, T>(
        &self,
        key: &Q,
        copy: impl FnOnce(&K, &V) -> T,
    ) -> Option<(u64, ListedEntry<T>)>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        engine::locate(&self.0.engine, self.hash(key), key, copy)
    }

    /// Swaps `key` with the equal stored key, if `allow` accepts that. Nothing else changes.
    pub fn exchange_key(&self, key: K, allow: impl FnOnce(&K) -> bool) {
        drop(engine::exchange_key(&self.0.engine, self.hash(&key), key, allow));
    }

    /// Clears the key if it was last used before `stamp`. Returns whether a live entry went.
    pub fn clear_key_before<Q>(&self, stamp: u64, key: &Q) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        engine::clear_key_before(&self.0.engine, stamp, self.hash(key), key)
    }

    /// Returns whether the key was there.
    pub fn set_deadline<Q>(&self, hash: KeyHash, key: &Q, deadline: Moment) -> bool
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        engine::set_deadline(&self.0.engine, hash, key, deadline)
    }
}

/// The whole cache.
impl<'a, K, V, S> RawCache<'a, K, V, S> {
    #[inline]
    pub fn clock(&self) -> &'a Clock {
        self.0.engine.clock()
    }

    /// The deadline of an entry that is put now: by `ttl`, or else by the default TTL.
    #[inline]
    pub fn deadline_for(&self, ttl: Option<Duration>) -> Moment {
        self.0.engine.deadline_for(ttl)
    }

    /// Clears the matching entries that were last used before `stamp`, and counts the live ones.
    pub fn clear_before(&self, stamp: u64, matches: impl Fn(&K) -> bool) -> usize {
        engine::clear_before(&self.0.engine, stamp, matches)
    }

    /// Clears the entry that `matches`, of those with this [`KeyHash::short`]. Returns its weight.
    pub fn clear_by_hash(&self, short_hash: u32, matches: impl Fn(&K) -> bool) -> Option<u32> {
        engine::clear_by_hash(&self.0.engine, short_hash, matches)
    }

    /// A quicker way to clear most of those, if all keys match.
    pub fn clear_stripes_before(&self, stamp: u64) -> usize {
        engine::clear_stripes_before(&self.0.engine, stamp)
    }

    /// The limits that the cache is within.
    pub fn limits(&self) -> Limits {
        self.0.engine.limits()
    }

    /// The limits that a shrink in progress is heading for, or else [`Self::limits`].
    pub fn target_limits(&self) -> Limits {
        self.0.engine.target_limits()
    }

    /// The quick half of a resize. `change` must have been checked.
    pub fn set_target_limits(&self, change: LimitChange) {
        engine::set_target_limits(&self.0.engine, change);
    }

    /// The slow half of a resize. Returns how many entries it removed.
    pub fn shrink_to_target(&self) -> usize {
        engine::shrink_to_target(&self.0.engine)
    }

    /// A second limit on the weight. It is not saved, and never makes a put fail as too heavy.
    pub fn weight_ceiling(&self) -> u64 {
        engine::weight_ceiling(&self.0.engine)
    }

    /// Puts stop the cache growing past it at once. [`Self::shrink_to_target`] evicts down to it.
    pub fn set_weight_ceiling(&self, ceiling: u64) {
        engine::set_weight_ceiling(&self.0.engine, ceiling);
    }

    /// Shows `visit` each key, under a lock and in no order.
    pub fn visit_keys(&self, visit: impl FnMut(&K)) {
        engine::visit_keys(&self.0.engine, visit);
    }

    /// Tells it from any other cache that exists at the same time.
    pub fn identity(&self) -> usize {
        std::sync::Arc::as_ptr(&self.0.engine).addr()
    }

    pub fn stripe_stats(&self) -> StripeStats {
        engine::stripe_stats(&self.0.engine)
    }

    pub fn reset_stats(&self) {
        engine::reset_stats(&self.0.engine);
    }
}

/// Entries out and in, from most to least recently used.
impl<'a, K, V, S> RawCache<'a, K, V, S> {
    /// `copy` runs under a lock, and leaves an entry out by returning `None`.
    pub fn list<T>(&self, copy: impl FnMut(&K, &V) -> Option<T>) -> Listing<T> {
        engine::list(&self.0.engine, copy)
    }

    /// As [`Self::list`], for the entries whose stamps are in `stamps`.
    pub fn list_between<T>(
        &self,
        stamps: Range<u64>,
        copy: impl Fn(&K) -> Option<T>,
    ) -> Listing<T> {
        engine::list_between(&self.0.engine, stamps, |key, _| copy(key))
    }

    /// As [`Self::list`], with a clone of each key and value.
    pub fn list_entries(&self) -> Listing<(K, V)>
    where
        K: Clone,
        V: Clone,
    {
        engine::list_entries(&self.0.engine)
    }

    /// About how much memory [`Self::list_entries`] would take, apart from what clones allocate.
    pub fn listing_size(&self) -> u64 {
        engine::listing_size::<K, V, (K, V)>(&self.0.engine)
    }

    pub fn changed_since(&self, version: Version) -> bool {
        engine::changed_since(&self.0.engine, version)
    }

    pub fn fingerprint(&self) -> Fingerprint {
        engine::fingerprint(&self.0.engine)
    }

    /// Entries that are used from now on have this stamp or a higher one.
    pub fn upcoming_stamp(&self) -> u64 {
        engine::upcoming_stamp(&self.0.engine)
    }

    /// The stamp of the least recently used entry.
    pub fn oldest_stamp(&self) -> Option<u64> {
        engine::oldest_stamp(&self.0.engine)
    }

    pub fn summarize(&self) -> Summary {
        engine::summarize(&self.0.engine)
    }

    pub fn encoding(&self) -> Encoding {
        self.0.engine.encoding
    }

    pub fn has_weigher(&self) -> bool {
        self.0.engine.has_weigher()
    }

    pub fn key_prefetcher(&self) -> fn(&K) {
        self.0.engine.key_prefetcher()
    }

    /// The part of a bulk load that any thread may do.
    #[inline]
    pub fn prepare(
        &self,
        hash: KeyHash,
        entry: (K, V),
        expiry: Expiry,
        hint: Option<PolicyHint>,
    ) -> Prepared<K, V> {
        Prepared::new(&self.0.engine, hash, entry, expiry, hint)
    }

    /// The cache must be new, and stay unused until the load has finished. `dropped` hears of the
    /// entries that it does not keep.
    pub fn bulk_load(
        &self,
        window_share: Option<f64>,
        dropped: Option<&'a Listener<K, V>>,
    ) -> BulkLoad<'a, K, V>
    where
        K: Eq + Send + Sync + 'static,
        V: Send + Sync + 'static,
    {
        BulkLoad::new(&self.0.engine, window_share, dropped)
    }

    /// For a cache that a bulk load has filled, and that is still unused. Any cache can `follow`.
    pub fn catch_up(&self, dropped: Option<&'a Listener<K, V>>) -> CatchUp<'a, K, V> {
        CatchUp { engine: &self.0.engine, dropped }
    }
}
