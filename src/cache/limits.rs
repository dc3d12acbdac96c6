//! The limits on entries and weight, and changing them live.

use std::sync::atomic::Ordering::{Acquire, Release};

use super::counters::Amount;
use super::evict::{Evictor, STEP};
use super::sync::{AtomicU64, unlock_fair};
use super::{Cache, Engine, Error};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    pub max_capacity: u64,
    pub max_weight: u64,
}

/// Limits that were asked for; the rest stay as they are.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct LimitChange {
    pub max_capacity: Option<u64>,
    pub max_weight: Option<u64>,
}

impl Limits {
    pub const UNLIMITED: u64 = u64::MAX;

    pub fn changed(self, change: LimitChange) -> Self {
        Self {
            max_capacity: change.max_capacity.unwrap_or(self.max_capacity),
            max_weight: change.max_weight.unwrap_or(self.max_weight),
        }
    }

    #[inline]
    pub fn check_fits(self, weight: u32) -> Result<(), Error> {
        if u64::from(weight) > self.max_weight {
            return Err(Error::TooHeavy { weight: weight.into(), max_weight: self.max_weight });
        }
        Ok(())
    }
}

impl LimitChange {
    pub fn check(self) -> Result<(), Error> {
        match self {
            Self { max_capacity: Some(0), .. } => Err(Error::ZeroCapacity),
            Self { max_weight: Some(0), .. } => Err(Error::ZeroWeight),
            _ => Ok(()),
        }
    }
}

impl From<Limits> for LimitChange {
    fn from(limits: Limits) -> Self {
        Self { max_capacity: Some(limits.max_capacity), max_weight: Some(limits.max_weight) }
    }
}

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
            let evictor =
                Evictor::new(self, &mut eviction, None, &mut removals, Amount::default(), goal);
            let fits = evictor.make_room(STEP);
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
