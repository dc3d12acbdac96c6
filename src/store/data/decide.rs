//! What each write means: when it goes ahead, what it then does, and whether it ends a lease.
//!
//! `execute` acts on the answers. With a journal, `plan` asks for them first, and records them.

use std::time::Duration;

use super::counter::incremented;
use super::leases::LeaseToken;
use super::ops::{Condition, Entry, NO_EXPIRY, Op};
use super::record::{Record, RecordCache};
use crate::cache::Moment;
use crate::store::error::StoreError;

pub(crate) enum Effect {
    Put(Entry),
    /// A put that keeps the deadline of a key that is present.
    Update(Entry),
    /// An update that answers with the new entry, not the old one.
    Count(Entry),
    Retime(Moment),
    Remove,
    Invalidate,
    /// Of a write that does not go ahead. It only answers with what the key holds.
    Nothing,
}

/// Whether [`is_met`] or [`effect_of`] needs to know what the key holds.
#[inline]
pub(crate) fn needs_current(op: &Op) -> bool {
    op.condition().is_some() || matches!(op, Op::SetTtl { .. }) || builds_on_current(op)
}

/// Whether [`effect_of`] does.
#[inline]
pub(super) fn builds_on_current(op: &Op) -> bool {
    matches!(op, Op::Increment { .. } | Op::Put { keep_ttl: true, .. })
}

/// Whether a write goes ahead, if its key has the record `current` and the lease `standing`.
#[inline]
pub(crate) fn is_met(op: &Op, current: Option<&Record>, standing: Option<LeaseToken>) -> bool {
    match op.condition() {
        None => current.is_some() || !matches!(op, Op::SetTtl { .. }),
        Some(Condition::Absent) => current.is_none(),
        Some(Condition::Present) => current.is_some(),
        Some(Condition::Equals(bytes)) => current.and_then(Record::value) == Some(bytes),
        Some(&Condition::Lease(token)) => standing == Some(token),
    }
}

/// What a write does if it goes ahead.
#[inline(always)]
pub(crate) fn effect_of(
    cache: &RecordCache,
    op: &Op,
    current: Option<&Entry>,
) -> Result<Effect, StoreError> {
    let entry = |record, kept: Option<&Entry>, ttl| {
        let deadline = kept.map_or_else(|| deadline_for(cache, ttl), |kept| kept.deadline);
        Entry { record, deadline }
    };
    Ok(match op {
        Op::Put { record, ttl, keep_ttl: false, .. } => {
            Effect::Put(entry(record.clone(), None, *ttl))
        }
        Op::Put { record, ttl, .. } => Effect::Update(entry(record.clone(), current, *ttl)),
        Op::Increment { key, delta, ttl, .. } => {
            let sum = incremented(key, current.map(|it| &it.record), *delta)?;
            Effect::Count(entry(sum, current, *ttl))
        }
        Op::SetTtl { ttl, .. } => Effect::Retime(cache.raw().clock().deadline(*ttl)),
        Op::Remove { .. } => Effect::Remove,
        Op::Invalidate { .. } => Effect::Invalidate,
        Op::Get { .. } | Op::Peek { .. } | Op::SetLease { .. } => Effect::Nothing,
    })
}

#[inline]
pub(super) fn deadline_for(cache: &RecordCache, ttl: Option<Duration>) -> Moment {
    if ttl == Some(NO_EXPIRY) { Moment::NEVER } else { cache.raw().deadline_for(ttl) }
}

/// A write that is not refused shows that the value which a holder is loading may be stale, even if
/// it does not go ahead. But a fill that comes too late must not end a newer lease.
#[inline]
pub(crate) fn ends_lease(op: &Op, standing: Option<LeaseToken>) -> bool {
    !matches!(op, Op::SetTtl { .. }) && op.required_lease().is_none_or(|it| standing == Some(it))
}
