//! The operations on keys, already validated, and their outcomes.

use std::num::NonZeroU32;
use std::time::Duration;

use bytes::Bytes;

use super::error::StoreError;
use super::record::Record;
use crate::cache::{Limits, Moment};

#[derive(Clone, Debug)]
pub(crate) enum Op {
    Get {
        key: String,
    },
    Peek {
        key: String,
    },
    /// Without a TTL, the default applies.
    Put {
        record: Record,
        ttl: Option<Duration>,
        condition: Option<Condition>,
    },
    Remove {
        key: String,
        condition: Option<Condition>,
    },
    SetTtl {
        key: String,
        ttl: Option<Duration>,
    },
}

impl Op {
    pub fn key(&self) -> &str {
        match self {
            Self::Put { record, .. } => record.key(),
            Self::Get { key } | Self::Peek { key } => key,
            Self::Remove { key, .. } | Self::SetTtl { key, .. } => key,
        }
    }

    pub fn condition(&self) -> Option<&Condition> {
        match self {
            Self::Put { condition, .. } | Self::Remove { condition, .. } => condition.as_ref(),
            _ => None,
        }
    }

    /// Fails for a put of an entry that these limits could never hold.
    #[inline]
    pub fn check_fits(&self, limits: Limits) -> Result<(), StoreError> {
        let Self::Put { record, .. } = self else { return Ok(()) };
        Ok(limits.check_fits(record.weight())?)
    }

    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Get { .. } | Self::Peek { .. })
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Condition {
    Absent,
    Present,
    Equals(Bytes),
}

impl Condition {
    pub(super) fn holds(condition: Option<&Self>, current: Option<&Record>) -> bool {
        match condition {
            None => true,
            Some(Self::Absent) => current.is_none(),
            Some(Self::Present) => current.is_some(),
            Some(Self::Equals(bytes)) => current.and_then(Record::value) == Some(bytes),
        }
    }
}

/// A key with its value and deadline.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub record: Record,
    pub deadline: Moment,
}

#[derive(Debug)]
pub(crate) struct Outcome {
    /// Whether a write took effect.
    pub applied: bool,
    /// What the key held before the operation.
    pub found: Option<Entry>,
}

impl Outcome {
    #[inline]
    pub fn found_len(&self) -> usize {
        self.found.as_ref().map_or(0, |found| found.record.data_len())
    }
}

pub(crate) type Outcomes = Vec<Result<Outcome, StoreError>>;

/// Which keys a clear removes.
#[derive(Default)]
pub(crate) struct KeyFilter {
    pub prefix: String,
    /// The number of slots, and those that match, sorted.
    pub slots: Option<(NonZeroU32, Vec<u32>)>,
}
