//! Configuring a cache.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::clock::Clock;
use super::common::{LimitChange, Limits};
use super::encoding::Encoding;
use super::engine::{Engine, Settings};
use super::error::Error;
use super::handle::Cache;
use super::hasher::DefaultHashBuilder;
use super::policy::Policy;
use super::removal_cause::RemovalCause;

/// Configures a [`Cache`], then [builds](Self::build) an empty one, [loads](Self::load) a saved one, or
/// [opens](Self::open) one that saves itself.
///
/// ```
/// use std::time::Duration;
/// use warmcache::Cache;
///
/// let cache: Cache<String, Vec<u8>> = Cache::builder()
///     .max_weight(64 << 20)
///     .weigher(|key: &String, value: &Vec<u8>| (key.len() + value.len()) as u32)
///     .default_ttl(Duration::from_secs(300))
///     .build()?;
/// # Ok::<(), warmcache::Error>(())
/// ```
#[must_use]
pub struct CacheBuilder<K, V, S = DefaultHashBuilder> {
    limits: LimitChange,
    policy: Option<Policy>,
    encoding: Option<Encoding>,
    settings: Settings<K, V>,
    hasher: S,
}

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

impl<K, V> CacheBuilder<K, V> {
    fn new() -> Self {
        let settings = Settings {
            weigher: None,
            listener: None,
            default_ttl: None,
            idle_time: None,
            clock: Clock::default(),
            prefetch: |_| (),
        };
        Self {
            limits: LimitChange::default(),
            policy: None,
            encoding: None,
            settings,
            hasher: Default::default(),
        }
    }
}

impl<K, V, S> CacheBuilder<K, V, S> {
    /// The most entries to hold. No memory is reserved for them.
    pub fn max_capacity(mut self, max_capacity: usize) -> Self {
        self.limits.max_capacity = Some(max_capacity as u64);
        self
    }

    /// The most total weight to hold, enforced together with the entry limit.
    pub fn max_weight(mut self, max_weight: u64) -> Self {
        self.limits.max_weight = Some(max_weight);
        self
    }

    /// Gives each entry its weight, once, when it is stored. Without a weigher each weighs 1.
    pub fn weigher(mut self, weigher: impl Fn(&K, &V) -> u32 + Send + Sync + 'static) -> Self {
        self.settings.weigher = Some(Arc::new(weigher));
        self
    }

    /// The TTL of entries that are stored without one of their own.
    pub fn default_ttl(mut self, ttl: Duration) -> Self {
        self.settings.default_ttl = Some(ttl);
        self
    }

    /// Makes an entry expire once it has gone this long without a get or a put. A TTL still ends it
    /// sooner. Peeks do not count as use, and the time between a save and its load counts as idle.
    pub fn expire_after_idle(mut self, idle_time: Duration) -> Self {
        self.settings.idle_time = Some(idle_time);
        self
    }

    /// How keys and values are written when the cache is saved. The default is [`Encoding::Bincode`].
    pub fn encoding(mut self, encoding: Encoding) -> Self {
        self.encoding = Some(encoding);
        self
    }

    /// How entries are chosen for eviction. The default is [`Policy::Lru`].
    pub fn policy(mut self, policy: Policy) -> Self {
        self.policy = Some(policy);
        self
    }

    /// Is called exactly once for each value that leaves, except when the cache itself is dropped.
    ///
    /// It runs outside all locks, on the thread that removed the value, and may call the cache.
    /// A panic in it is caught, so that the other values still get their calls.
    ///
    /// **Calls from different threads are not ordered, even for one key.** By the time the listener
    /// hears of an expired value, another thread's put of that key may have returned. So act on the
    /// value that the listener is given, and do not assume that the key is absent.
    ///
    /// One background thread reports expiries for all caches, so a listener that blocks delays them.
    pub fn removal_listener(
        mut self,
        listener: impl Fn(&K, &V, RemovalCause) + Send + Sync + 'static,
    ) -> Self {
        self.settings.listener = Some(Arc::new(listener));
        self
    }

    /// The clock for expiry, so that tests can move time.
    pub fn clock(mut self, clock: Clock) -> Self {
        self.settings.clock = clock;
        self
    }

    pub(crate) fn limits(mut self, limits: LimitChange) -> Self {
        self.limits = limits;
        self
    }

    pub(crate) fn own_limits(&self) -> LimitChange {
        self.limits
    }

    pub(crate) fn has_weigher(&self) -> bool {
        self.settings.weigher.is_some()
    }

    /// Fills in every setting that a loaded snapshot would otherwise supply.
    pub(crate) fn with_all_set(self) -> Result<Self, Error> {
        if self.limits == LimitChange::default() {
            return Err(Error::NoLimit);
        }
        self.limits.check()?;
        Ok(Self {
            limits: Limits::NONE.changed(self.limits).into(),
            policy: Some(self.policy.unwrap_or_default()),
            encoding: Some(self.encoding.unwrap_or_default()),
            ..self
        })
    }

    pub(crate) fn duplicate(&self) -> Self
    where
        S: Clone,
    {
        Self { settings: self.settings.clone(), hasher: self.hasher.clone(), ..*self }
    }

    pub(crate) fn prefetcher(mut self, prefetch: fn(&K)) -> Self {
        self.settings.prefetch = prefetch;
        self
    }

    /// The hasher for keys, in place of [`DefaultHashBuilder`].
    pub fn hasher<H>(self, hasher: H) -> CacheBuilder<K, V, H> {
        CacheBuilder {
            limits: self.limits,
            policy: self.policy,
            encoding: self.encoding,
            settings: self.settings,
            hasher,
        }
    }

    /// Builds an empty cache.
    ///
    /// # Errors
    /// If a limit is zero, or neither is set.
    pub fn build(self) -> Result<Cache<K, V, S>, Error> {
        self.with_all_set()?.build_with_defaults(
            Limits::NONE,
            Policy::default(),
            Encoding::default(),
        )
    }

    /// Builds with these settings wherever the builder was given none.
    pub(crate) fn build_with_defaults(
        self,
        limits: Limits,
        policy: Policy,
        encoding: Encoding,
    ) -> Result<Cache<K, V, S>, Error> {
        let limits = limits.changed(self.limits);
        LimitChange::from(limits).check()?;
        let engine = Engine::new(
            self.settings,
            limits,
            self.policy.unwrap_or(policy),
            self.encoding.unwrap_or(encoding),
        );
        Ok(Cache::from_parts(engine, self.hasher))
    }
}

impl<K, V, S> fmt::Debug for CacheBuilder<K, V, S> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_struct("CacheBuilder")
            .field("max_capacity", &self.limits.max_capacity)
            .field("max_weight", &self.limits.max_weight)
            .field("policy", &self.policy)
            .field("default_ttl", &self.settings.default_ttl)
            .field("expire_after_idle", &self.settings.idle_time)
            .field("encoding", &self.encoding)
            .finish_non_exhaustive()
    }
}
