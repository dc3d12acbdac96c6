//! What each write means: from the operation and what its key holds, to one effect.
//!
//! `execute` applies the effect, and with a journal `plan` records it first.

use super::counter::incremented;
use super::leases::LeaseToken;
use super::ops::{Condition, Entry, Op};
use super::record::RecordCache;
use crate::store::error::StoreError;

pub(crate) struct Decision {
    pub effect: Effect,
    /// It holds only if the key has not expired or been evicted by the time that it is applied.
    pub expects_key: bool,
    /// It holds only if this lease still stands then.
    pub expects_lease: Option<LeaseToken>,
    /// Whether it ends the key's lease, since the value that the holder is loading may now be stale.
    pub ends_lease: bool,
}

pub(crate) enum Effect {
    Put(Entry),
    /// A put that keeps the deadline of a key that is present.
    Update(Entry),
    /// An update that answers with the new entry, not the old one.
    Count(Entry),
    /// The entry that is there, with its new deadline.
    Retime(Entry),
    /// Also for any write that needs the key and finds none. A replay could bring an evicted key
    /// back, which must not happen once a writer has been told that it is absent.
    Remove,
    /// The condition is not met, and the key keeps this entry.
    Decline(Entry),
    Refuse(StoreError),
}

/// Whether [`decide`] needs to know what the key holds.
#[inline]
pub(crate) fn needs_current(op: &Op) -> bool {
    op.condition().is_some()
        || matches!(op, Op::SetTtl { .. } | Op::Increment { .. } | Op::Put { keep_ttl: true, .. })
}

/// `op` is a write, whose key has the entry `current` and the lease `standing`.
#[inline]
pub(crate) fn decide(
    cache: &RecordCache,
    op: &Op,
    current: Option<Entry>,
    standing: Option<LeaseToken>,
) -> Decision {
    let record = current.as_ref().map(|current| &current.record);
    let is_met = match op.condition() {
        None => true,
        Some(Condition::Absent) => record.is_none(),
        Some(Condition::Present) => record.is_some(),
        Some(Condition::Equals(bytes)) => record.and_then(|it| it.value()) == Some(bytes),
        Some(&Condition::Lease(token)) => standing == Some(token),
    };
    // A key that is to be removed is gone either way.
    let expects_key = current.is_some() && !(is_met && matches!(op, Op::Remove { .. }));
    let entry = |record, kept: Option<Entry>, ttl| {
        let deadline = kept.map_or_else(|| cache.raw().deadline_for(ttl), |kept| kept.deadline);
        Entry { record, deadline }
    };
    let effect = match (op, current) {
        (_, Some(current)) if !is_met => Effect::Decline(current),
        (Op::Put { record, ttl, keep_ttl, .. }, current) if is_met => match keep_ttl {
            true => Effect::Update(entry(record.clone(), current, *ttl)),
            false => Effect::Put(entry(record.clone(), None, *ttl)),
        },
        (Op::Increment { key, delta, ttl }, current) => {
            match incremented(key, current.as_ref().map(|it| &it.record), *delta) {
                Ok(record) => Effect::Count(entry(record, current, *ttl)),
                Err(error) => Effect::Refuse(error),
            }
        }
        (Op::SetTtl { ttl, .. }, Some(Entry { record, .. })) => {
            Effect::Retime(Entry { record, deadline: cache.raw().clock().deadline(*ttl) })
        }
        _ => Effect::Remove,
    };
    let required = op.required_lease();
    // A fill that comes too late must not end its successor's lease.
    let ends_lease = (is_met || required.is_none()) && !matches!(op, Op::SetTtl { .. });
    Decision { effect, expects_key, expects_lease: required.filter(|_| is_met), ends_lease }
}
