//! Changing the limits live.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::common::sync::{AtomicU64, unlock_fair};
use super::common::{Amount, LimitChange, Limits};
use super::evict::{STEP, make_room};
use super::{Cache, Engine, Error};

/// The limits that users see. A shrink shows here only once the cache fits it.
pub(super) struct PublishedLimits {
    max_capacity: AtomicU64,
    max_weight: AtomicU64,
}

impl PublishedLimits {
    pub fn new(limits: Limits) -> Self {
        let Limits { max_capacity, max_weight } = limits;
        Self { max_capacity: AtomicU64::new(max_capacity), max_weight: AtomicU64::new(max_weight) }
    }

    fn set(&self, limits: Limits) {
        self.max_capacity.store(limits.max_capacity, Release);
        self.max_weight.store(limits.max_weight, Release);
    }
}

impl<K, V> Engine<K, V> {
    #[inline]
    pub(crate) fn limits(&self) -> Limits {
        Limits {
            max_capacity: self.published.max_capacity.load(Acquire),
            max_weight: self.published.max_weight.load(Acquire),
        }
    }

    /// The limits that a shrink in progress is heading for.
    pub(crate) fn target_limits(&self) -> Limits {
        self.eviction.lock().limits
    }

    fn resize(&self, change: LimitChange) -> Result<usize, Error> {
        change.check()?;
        self.set_target_limits(change);
        Ok(self.shrink_to_target())
    }

    /// The quick half of a resize. `change` must have been checked.
    pub(crate) fn set_target_limits(&self, change: LimitChange) {
        let mut eviction = self.eviction.lock();
        eviction.limits = eviction.limits.changed(change);
        let shown = self.limits();
        self.published.set(Limits {
            max_capacity: shown.max_capacity.max(eviction.limits.max_capacity),
            max_weight: shown.max_weight.max(eviction.limits.max_weight),
        });
    }

    /// Evicts, a step at a time, until the cache fits. Returns how many entries this call removed.
    pub(crate) fn shrink_to_target(&self) -> usize {
        let mut removed = 0;
        loop {
            let mut removals = self.removals();
            let mut eviction = self.eviction.lock();
            // Read anew at each step: a later resize overrides this one.
            let goal = eviction.limits;
            let fits =
                make_room(self, &mut eviction, None, &mut removals, Amount::default(), goal, STEP);
            removed += removals.len();
            if fits {
                self.published.set(goal);
                break;
            }
            unlock_fair(eviction);
        }
        if removed > 0 {
            self.compact_all();
        }
        removed
    }
}

impl<K, V, S> Cache<K, V, S> {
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
        self.engine
            .resize(LimitChange { max_capacity: Some(max_capacity as u64), max_weight: None })
    }

    /// Changes the weight limit, as [`set_max_capacity`](Self::set_max_capacity) does the other.
    ///
    /// # Errors
    /// [`Error::ZeroWeight`].
    pub fn set_max_weight(&self, max_weight: u64) -> Result<usize, Error> {
        self.engine.resize(LimitChange { max_capacity: None, max_weight: Some(max_weight) })
    }
}
