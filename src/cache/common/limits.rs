//! The limits on entries and weight.

use crate::cache::error::Error;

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
    pub const NONE: Self = Self { max_capacity: Self::UNLIMITED, max_weight: Self::UNLIMITED };

    pub fn plus(self, other: Self) -> Self {
        let max_capacity = self.max_capacity.saturating_add(other.max_capacity);
        Self { max_capacity, max_weight: self.max_weight.saturating_add(other.max_weight) }
    }

    /// One of `count` shares that add up to these, but that none is zero.
    pub fn share(self, index: usize, count: usize) -> Self {
        let (index, count) = (index as u64, count.max(1) as u64);
        let share = |limit| match limit {
            Self::UNLIMITED => limit,
            _ => (limit / count + u64::from(index < limit % count)).max(1),
        };
        Self { max_capacity: share(self.max_capacity), max_weight: share(self.max_weight) }
    }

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
