//! The operations on keys, already validated, and their outcomes.

use std::num::NonZeroU32;
use std::time::Duration;

use bytes::Bytes;

use super::counter::MAX_COUNTER_LEN;
use super::leases::{LeaseAnswer, LeaseToken};
use super::record::{ENTRY_OVERHEAD, Record};
use crate::cache::{Clock, Item, Limits, Moment};
use crate::persist::journal::Change;
use crate::persist::tags::{TagList, Tags};
use crate::slot::{SlotSet, slot};
use crate::store::error::StoreError;

/// As a TTL: the entry never expires, whatever the default. No request can give this long a time.
pub(crate) const NO_EXPIRY: Duration = Duration::MAX;

#[derive(Clone, Debug)]
pub(crate) enum Op {
    Get {
        key: String,
        /// Boxed, since most gets have none.
        options: Option<Box<GetOptions>>,
    },
    Peek {
        key: String,
    },
    /// Without a TTL, the default applies.
    Put {
        record: Record,
        ttl: Option<Duration>,
        /// A present key keeps its deadline.
        keep_ttl: bool,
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
    /// The TTL is for an absent key, as in a put.
    Increment {
        key: String,
        delta: i64,
        ttl: Option<Duration>,
        if_present: bool,
    },
    /// Makes a lease end `time` from now. Zero releases it.
    SetLease {
        key: String,
        token: LeaseToken,
        time: Duration,
    },
    /// Removes the entries that have any of the tags. Its key is empty, as no entry's is.
    Invalidate {
        tags: TagList,
        /// In a cluster, for one shard's part.
        scope: Option<Box<Scope>>,
    },
}

#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct GetOptions {
    pub extend_ttl: Option<Duration>,
    pub lease: Option<Duration>,
    /// The lease is asked for on a hit that has less than this left.
    pub refresh_before: Duration,
    /// The get has run before and is waiting, so it has been counted.
    pub is_repeat: bool,
}

impl GetOptions {
    /// The new deadline of a hit that has `deadline`, if the get puts that off.
    pub fn extension(&self, deadline: Moment, clock: &Clock) -> Option<Moment> {
        self.extend_ttl.map(|ttl| clock.now().after(ttl)).filter(|&later| later > deadline)
    }
}

impl Op {
    pub fn key(&self) -> &str {
        match self {
            Self::Put { record, .. } => record.key(),
            Self::Get { key, .. } | Self::Peek { key } | Self::Remove { key, .. } => key,
            Self::SetTtl { key, .. } | Self::Increment { key, .. } => key,
            Self::SetLease { key, .. } => key,
            Self::Invalidate { .. } => "",
        }
    }

    pub fn condition(&self) -> Option<&Condition> {
        match self {
            Self::Put { condition, .. } | Self::Remove { condition, .. } => condition.as_ref(),
            Self::Increment { if_present: true, .. } => Some(&Condition::Present),
            _ => None,
        }
    }

    /// Fails for a put of an entry that these limits could never hold.
    #[inline]
    pub fn check_fits(&self, limits: Limits) -> Result<(), StoreError> {
        let Self::Put { record, .. } = self else { return Ok(()) };
        Ok(limits.check_fits(record.weight())?)
    }

    /// Whether the journal records it.
    pub fn is_write(&self) -> bool {
        !matches!(self, Self::Get { .. } | Self::Peek { .. } | Self::SetLease { .. })
    }

    #[inline]
    pub(in crate::store) fn extends_ttl(&self) -> bool {
        matches!(self, Self::Get { options: Some(options), .. } if options.extend_ttl.is_some())
    }

    /// The lease that is its condition.
    #[inline]
    pub(in crate::store) fn required_lease(&self) -> Option<LeaseToken> {
        match self.condition() {
            Some(&Condition::Lease(token)) => Some(token),
            _ => None,
        }
    }

    /// Those that it stores.
    pub(in crate::store) fn new_tags(&self) -> Tags<'_> {
        if let Self::Put { record, .. } = self { record.tags() } else { Tags::default() }
    }

    /// Whether it can only take entries away.
    pub(in crate::store) fn is_removal(&self) -> bool {
        matches!(self, Self::Remove { .. } | Self::Invalidate { .. })
    }

    /// Whether it can change its entry, or that entry's place in the order.
    #[inline]
    pub fn can_change_entry(&self) -> bool {
        !matches!(self, Self::Peek { .. } | Self::SetLease { .. } | Self::Invalidate { .. })
    }

    /// About how many bytes it stores, if any.
    #[inline]
    pub fn stored_len(&self) -> Option<usize> {
        match self {
            Self::Put { record, .. } => Some(record.weight() as usize - ENTRY_OVERHEAD),
            Self::Increment { key, .. } => Some(key.len() + MAX_COUNTER_LEN),
            _ => None,
        }
    }
}

#[derive(Clone, Debug)]
pub(crate) enum Condition {
    Absent,
    Present,
    Equals(Bytes),
    Lease(LeaseToken),
}

/// A key with its value and deadline.
#[derive(Clone, Debug)]
pub(crate) struct Entry {
    pub record: Record,
    pub deadline: Moment,
}

impl Entry {
    #[inline]
    pub(super) fn copy_of(item: Item<&Record, &()>) -> Self {
        Self { record: item.key.clone(), deadline: item.deadline }
    }

    #[inline]
    pub(super) fn from_item(item: Item<Record, ()>) -> Self {
        Self { record: item.key, deadline: item.deadline }
    }
}

#[derive(Debug)]
pub(crate) struct Outcome {
    /// Whether a write took effect.
    pub applied: bool,
    /// What the key held before the operation; for an increment, what it holds afterwards.
    pub found: Option<Entry>,
    /// For a get that asked for a lease, and needed one.
    pub lease: Option<LeaseAnswer>,
    /// For a read: it may have seen a change that the standby does not have yet.
    pub is_unconfirmed: bool,
}

impl Outcome {
    #[inline]
    pub(in crate::store) fn new(applied: bool, found: Option<Entry>) -> Self {
        Self { applied, found, lease: None, is_unconfirmed: false }
    }

    #[inline]
    pub fn found_len(&self) -> usize {
        self.found.as_ref().map_or(0, |found| found.record.data_len())
    }
}

pub(crate) type Outcomes = Vec<Result<Outcome, StoreError>>;
/// After an error, none of the operations has run.
pub(crate) type Executed = Result<Outcomes, StoreError>;

/// The slots that one shard's part of an invalidation is for.
#[derive(Clone, Debug)]
pub(crate) struct Scope {
    pub slots: SlotSet,
    /// The node may have entries of other slots. Its `Ownership` says so as the part begins to run.
    pub(in crate::store) has_others: bool,
}

impl Scope {
    pub fn new(slots: SlotSet) -> Self {
        Self { slots, has_others: true }
    }
}

impl Op {
    /// The slots to which an invalidation must keep, if it must.
    pub(in crate::store) fn slot_limit(&self) -> Option<&SlotSet> {
        let Self::Invalidate { scope: Some(scope), .. } = self else { return None };
        scope.has_others.then_some(&scope.slots)
    }

    /// An invalidation, for the journal and the standby.
    pub(in crate::store) fn invalidation(&self) -> Option<Change<'_>> {
        let Self::Invalidate { tags, .. } = self else { return None };
        let tags = tags.tags().0;
        Some(match self.slot_limit() {
            Some(slots) => Change::InvalidateIn { tags, slots: slots.to_string() },
            None => Change::Invalidate { tags },
        })
    }
}

/// Which keys a clear, a listing or a watch is about.
#[derive(Clone, Default)]
pub(crate) struct KeyFilter {
    pub prefix: String,
    /// The number of slots, and those that match, sorted.
    pub slots: Option<(NonZeroU32, Vec<u32>)>,
}

impl KeyFilter {
    pub fn new(prefix: String, slots: Option<&SlotSet>) -> Self {
        let slots = slots.filter(|slots| !slots.is_all());
        Self { prefix, slots: slots.map(|slots| (slots.count(), slots.iter().collect())) }
    }

    pub(super) fn matches_all(&self) -> bool {
        self.prefix.is_empty() && self.slots.is_none()
    }

    pub fn matches(&self, key: &str) -> bool {
        let in_slots =
            |(count, slots): &(_, Vec<u32>)| slots.binary_search(&slot(key, *count)).is_ok();
        key.starts_with(&self.prefix) && self.slots.as_ref().is_none_or(in_slots)
    }
}
