//! The operations on keys, already validated, and running them on the live cache.

use std::num::NonZeroU32;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use bytes::Bytes;
use smallvec::SmallVec;

use super::advice::Advisor;
use super::{Record, RecordCache, StoreError};
use crate::cache::{Item, KeyHash, Moment, PutResult};
use crate::slot::slot;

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

#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub record: Record,
    pub deadline: Moment,
}

impl Entry {
    #[inline]
    fn copy_of(item: Item<&Record, &()>) -> Self {
        Self { record: item.key.clone(), deadline: item.deadline }
    }

    #[inline]
    fn from_item(item: Item<Record, ()>) -> Self {
        Self { record: item.key, deadline: item.deadline }
    }
}

#[derive(Debug)]
pub(crate) struct Outcome {
    /// Whether a write took effect.
    pub applied: bool,
    /// What the key held before the operation.
    pub found: Option<Entry>,
}

/// Which keys a clear removes.
#[derive(Default)]
pub(crate) struct KeyFilter {
    pub prefix: String,
    /// The number of slots, and those that match, sorted.
    pub slots: Option<(NonZeroU32, Vec<u32>)>,
}

/// All that a restore replaces, which is why the statistics start again from zero.
pub(crate) struct Dataset {
    pub cache: RecordCache,
    pub null_hits: AtomicU64,
    pub advisor: Advisor,
}

impl Dataset {
    pub(super) fn new(cache: RecordCache) -> Self {
        let advisor = Advisor::new(cache.raw().clock().clone());
        Self { cache, null_hits: AtomicU64::new(0), advisor }
    }

    /// Hashes the keys, and has their entries loaded a few operations ahead.
    #[inline]
    pub(super) fn with_hashes(&self, ops: Vec<Op>) -> impl Iterator<Item = (Op, KeyHash)> {
        const GROUP: usize = 32;
        let hashes: SmallVec<[_; GROUP]> =
            ops.iter().map(|op| self.cache.raw().hash(op.key())).collect();
        ops.into_iter().enumerate().map(move |(index, op)| {
            if index % GROUP == 0 && hashes.len() > 1 {
                hashes[index..]
                    .iter()
                    .take(GROUP)
                    .for_each(|&hash| self.cache.raw().prefetch(hash));
            }
            (op, hashes[index])
        })
    }

    #[inline]
    pub(super) fn run(&self, op: Op, hash: KeyHash) -> Result<Outcome, StoreError> {
        let clock = self.cache.raw().clock();
        Ok(match op {
            Op::Get { key } => Outcome { applied: false, found: self.get(&key, hash) },
            Op::Peek { key } => Outcome {
                applied: false,
                found: self.cache.raw().peek(hash, &key[..], Entry::copy_of),
            },
            Op::Put { record, ttl, condition } => self.put(
                Entry { record, deadline: self.cache.raw().deadline_for(ttl) },
                hash,
                condition.as_ref(),
            )?,
            Op::Remove { key, condition } => self.remove(&key, hash, condition.as_ref()),
            Op::SetTtl { key, ttl } => self.set_deadline(&key, hash, clock.deadline(ttl)),
        })
    }

    #[inline]
    fn get(&self, key: &str, hash: KeyHash) -> Option<Entry> {
        let found = self.cache.raw().get(hash, key, Entry::copy_of);
        if found.as_ref().is_some_and(|found| found.record.value().is_none()) {
            self.null_hits.fetch_add(1, Relaxed);
        }
        self.advisor.observe(hash.bits(), self);
        found
    }

    pub fn peek(&self, key: &str) -> Option<Entry> {
        self.cache.raw().peek(self.cache.raw().hash(key), key, Entry::copy_of)
    }

    #[inline]
    pub(super) fn put(
        &self,
        new: Entry,
        hash: KeyHash,
        condition: Option<&Condition>,
    ) -> Result<Outcome, StoreError> {
        let item = Item { key: new.record, value: (), deadline: new.deadline };
        let mut kept = None;
        let put = self.cache.raw().put_if(hash, item, |current| {
            let met = Condition::holds(condition, current.as_ref().map(|item| item.key));
            if !met {
                kept = current.map(Entry::copy_of);
            }
            met
        });
        match put {
            PutResult::Inserted => Ok(Outcome { applied: true, found: None }),
            PutResult::Replaced(old) => {
                Ok(Outcome { applied: true, found: Some(Entry::from_item(old)) })
            }
            PutResult::Declined => Ok(Outcome { applied: false, found: kept }),
            PutResult::TooHeavy(_, error) => Err(error.into()),
        }
    }

    pub(super) fn remove(
        &self,
        key: &str,
        hash: KeyHash,
        condition: Option<&Condition>,
    ) -> Outcome {
        let mut found = None;
        let removed = self.cache.raw().remove_if(hash, key, |current| {
            let met = Condition::holds(condition, Some(current.key));
            found = Some(Entry::copy_of(current));
            met
        });
        Outcome { applied: removed.is_some(), found }
    }

    pub(super) fn set_deadline(&self, key: &str, hash: KeyHash, deadline: Moment) -> Outcome {
        let applied = self.cache.raw().set_deadline(hash, key, deadline);
        Outcome { applied, found: None }
    }

    pub(super) fn clear(&self, filter: &KeyFilter) -> usize {
        if filter.prefix.is_empty() && filter.slots.is_none() {
            return self.cache.raw().clear();
        }
        self.cache.clear_where(|record, ()| {
            let in_slots = |(count, slots): &(_, Vec<u32>)| {
                slots.binary_search(&slot(record.key(), *count)).is_ok()
            };
            record.key().starts_with(&filter.prefix) && filter.slots.as_ref().is_none_or(in_slots)
        })
    }
}

impl super::advice::AdvisedCache for Dataset {
    fn requests(&self) -> u64 {
        self.cache.stats().requests
    }

    /// The entry limit, or as many entries of the present mean size as fit the byte limit.
    fn capacity(&self) -> u64 {
        let limits = self.cache.raw().limits();
        let mean_weight = self.cache.weight() as f64 / self.cache.len().max(1) as f64;
        limits.max_capacity.min((limits.max_weight as f64 / mean_weight) as u64).max(1)
    }
}
