//! The limits that users see, which they read without a lock.

use std::sync::atomic::Ordering::{Acquire, Release};

use crate::cache::common::Limits;
use crate::cache::common::sync::AtomicU64;

/// A shrink shows here only once the cache fits it.
pub(super) struct PublishedLimits {
    max_capacity: AtomicU64,
    max_weight: AtomicU64,
}

impl PublishedLimits {
    pub fn new(limits: Limits) -> Self {
        let Limits { max_capacity, max_weight } = limits;
        Self { max_capacity: AtomicU64::new(max_capacity), max_weight: AtomicU64::new(max_weight) }
    }

    #[inline]
    pub fn get(&self) -> Limits {
        Limits {
            max_capacity: self.max_capacity.load(Acquire),
            max_weight: self.max_weight.load(Acquire),
        }
    }

    pub fn set(&self, limits: Limits) {
        self.max_capacity.store(limits.max_capacity, Release);
        self.max_weight.store(limits.max_weight, Release);
    }
}
