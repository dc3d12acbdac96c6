//! Running one operation on a dataset: answering a read, or applying what `decide` makes of a write.

use super::dataset::Dataset;
use super::decide::{Decision, Effect, decide, needs_current};
use super::leases::KeyLock;
use super::ops::{Entry, GetOptions, Op, Outcome};
use crate::cache::{Item, KeyHash, PutResult};
use crate::store::error::StoreError;

/// As [`run`], with a shortcut for a plain put: its record is moved into the cache, not shared.
#[inline]
pub(crate) fn run_owned(dataset: &Dataset, op: Op, hash: KeyHash) -> Result<Outcome, StoreError> {
    let Op::Put { record, ttl, keep_ttl: false, condition: None } = op else {
        return run(dataset, &op, hash);
    };
    let mut lock = dataset.leases.lock(record.key(), hash);
    let new = Entry { record, deadline: dataset.cache.raw().deadline_for(ttl) };
    put(dataset, new, hash, false).inspect(|_| lock.end_lease())
}

/// It journals nothing.
#[inline]
pub(crate) fn run(dataset: &Dataset, op: &Op, hash: KeyHash) -> Result<Outcome, StoreError> {
    Ok(match op {
        Op::Get { key, options: None } => Outcome::new(false, dataset.get(key, hash)),
        Op::Get { key, options: Some(options) } => get_with(dataset, key, hash, options),
        Op::Peek { key } => Outcome::new(false, dataset.current(key, hash)),
        Op::SetLease { key, token, time } => {
            Outcome::new(dataset.leases.lock(key, hash).set_lease(*token, *time), None)
        }
        Op::Put { .. } | Op::Remove { .. } | Op::SetTtl { .. } | Op::Increment { .. } => {
            return write(dataset, op, hash);
        }
    })
}

fn get_with(dataset: &Dataset, key: &str, hash: KeyHash, options: &GetOptions) -> Outcome {
    let (mut lock, clock) = (dataset.leases.lock(key, hash), dataset.clock());
    let read = if options.is_repeat { Dataset::current } else { Dataset::get };
    let mut found = read(dataset, key, hash);
    let is_due = |found: &Entry| {
        !options.refresh_before.is_zero()
            && clock.remaining(found.deadline).is_some_and(|left| left < options.refresh_before)
    };
    let lease = options.lease.filter(|_| found.as_ref().is_none_or(is_due));
    if let Some(found) = &mut found
        && let Some(deadline) = options.extension(found.deadline, clock)
        && dataset.cache.raw().set_deadline(hash, key, deadline)
    {
        found.deadline = deadline;
    }
    Outcome { applied: false, found, lease: lease.map(|time| lock.request_lease(key, time)) }
}

/// Under its lock a key can leave the cache but cannot come back, so it is decided twice at most.
fn write(dataset: &Dataset, op: &Op, hash: KeyHash) -> Result<Outcome, StoreError> {
    let key = op.key();
    let mut lock = dataset.leases.lock(key, hash);
    loop {
        let current = needs_current(op).then(|| dataset.current(key, hash)).flatten();
        let decision = decide(&dataset.cache, op, current, lock.standing());
        if let Some(outcome) = apply(dataset, &mut lock, key, hash, decision) {
            return outcome;
        }
    }
}

/// For a decision that was made earlier, without the key's lock. `None`, with nothing changed, if
/// the key or the lease that it expects is gone.
pub(crate) fn apply_planned(
    dataset: &Dataset,
    key: &str,
    hash: KeyHash,
    mut decision: Decision,
) -> Option<Result<Outcome, StoreError>> {
    let mut lock = dataset.leases.lock(key, hash);
    if decision.expects_lease.is_some_and(|token| lock.standing() != Some(token)) {
        return None;
    }
    match &mut decision.effect {
        _ if !decision.expects_key => {}
        // A get may have extended the deadline meanwhile.
        Effect::Update(entry) | Effect::Count(entry) | Effect::Decline(entry) => {
            entry.deadline = dataset.current(key, hash)?.deadline;
        }
        Effect::Refuse(_) => drop(dataset.current(key, hash)?),
        Effect::Put(_) | Effect::Retime(_) | Effect::Remove => {}
    }
    apply(dataset, &mut lock, key, hash, decision)
}

/// `None`, with nothing changed, if it needs the key and that is gone.
#[inline(always)]
fn apply(
    dataset: &Dataset,
    lock: &mut KeyLock<'_>,
    key: &str,
    hash: KeyHash,
    Decision { effect, expects_key, ends_lease, .. }: Decision,
) -> Option<Result<Outcome, StoreError>> {
    let cache = dataset.cache.raw();
    let outcome = match effect {
        Effect::Put(new) | Effect::Update(new) => put(dataset, new, hash, expects_key),
        Effect::Count(new) => put(dataset, new.clone(), hash, expects_key)
            .map(|put| Outcome::new(put.applied, put.applied.then_some(new))),
        Effect::Retime(new) => Ok(Outcome::new(cache.set_deadline(hash, key, new.deadline), None)),
        Effect::Remove => {
            let removed = cache.remove_if(hash, key, |_| true).map(Entry::from_item);
            Ok(Outcome::new(removed.is_some(), removed))
        }
        Effect::Decline(kept) => Ok(Outcome::new(false, Some(kept))),
        Effect::Refuse(error) => Err(error),
    };
    match outcome {
        Ok(Outcome { applied: false, found: None, .. }) if expects_key => return None,
        Ok(_) if ends_lease => lock.end_lease(),
        _ => {}
    }
    Some(outcome)
}

#[inline]
fn put(
    dataset: &Dataset,
    new: Entry,
    hash: KeyHash,
    if_present: bool,
) -> Result<Outcome, StoreError> {
    let item = Item { key: new.record, value: (), deadline: new.deadline };
    match dataset.cache.raw().put_if(hash, item, |current| current.is_some() || !if_present) {
        PutResult::Inserted => Ok(Outcome::new(true, None)),
        PutResult::Replaced(old) => Ok(Outcome::new(true, Some(Entry::from_item(old)))),
        PutResult::Declined => Ok(Outcome::new(false, None)),
        PutResult::TooHeavy(_, error) => Err(error.into()),
    }
}
