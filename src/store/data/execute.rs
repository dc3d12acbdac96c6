//! Running one operation on a dataset: answering a read, or applying what `decide` makes of a write.

use super::dataset::Dataset;
use super::decide::{Effect, builds_on_current, deadline_for, effect_of, ends_lease, is_met};
use super::leases::KeyLock;
use super::ops::{Entry, GetOptions, Op, Outcome};
use super::record::{ENTRY_OVERHEAD, Record};
use crate::cache::{Item, KeyHash, PutResult};
use crate::store::error::StoreError;

/// As [`run`], with a shortcut for a plain put: its record is moved into the cache, not shared.
#[inline]
pub(crate) fn run_owned(dataset: &Dataset, op: Op, hash: KeyHash) -> Result<Outcome, StoreError> {
    let Op::Put { record, ttl, keep_ttl: false, condition: None } = op else {
        return run(dataset, &op, hash);
    };
    make_room(dataset, || record.weight() as usize);
    let mut lock = dataset.lock_key(record.key(), hash);
    let new = Entry { record, deadline: deadline_for(&dataset.cache, ttl) };
    store(dataset, new, hash, |_| true).inspect(|_| lock.end_lease())
}

/// It journals nothing.
#[inline]
pub(crate) fn run(dataset: &Dataset, op: &Op, hash: KeyHash) -> Result<Outcome, StoreError> {
    Ok(match op {
        Op::Get { key, options: None } => {
            dataset.drop_if_invalidated(key, hash);
            Outcome::new(false, dataset.get(key, hash))
        }
        Op::Get { key, options: Some(options) } => get_with(dataset, key, hash, options),
        Op::Peek { key } => {
            dataset.drop_if_invalidated(key, hash);
            Outcome::new(false, dataset.current(key, hash))
        }
        Op::Invalidate { tags, .. } => {
            dataset.invalidate(tags.tags(), op.slot_limit());
            Outcome::new(true, None)
        }
        Op::SetLease { key, token, time } => {
            Outcome::new(dataset.leases.lock(key, hash).set_lease(*token, *time), None)
        }
        Op::Put { .. } | Op::Remove { .. } | Op::SetTtl { .. } | Op::Increment { .. } => {
            return write(dataset, op, hash);
        }
    })
}

fn get_with(dataset: &Dataset, key: &str, hash: KeyHash, options: &GetOptions) -> Outcome {
    let (mut lock, clock) = (dataset.lock_key(key, hash), dataset.clock());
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
    Outcome { lease: lease.map(|time| lock.request_lease(key, time)), ..Outcome::new(false, found) }
}

/// Removes as much that is invalidated as a write adds, so that it evicts no live entry. For a large
/// one that takes long, so it comes before the key's lock.
#[inline]
fn make_room(dataset: &Dataset, weight: impl FnOnce() -> usize) {
    if dataset.tags.is_pending() {
        dataset.tags.reclaim(&dataset.cache, weight() as u64);
    }
}

/// A fill that an invalidation has outdated ends its lease, so that a waiting caller loads anew.
#[inline(always)]
fn lock_for_write<'a>(dataset: &'a Dataset, op: &Op, hash: KeyHash) -> KeyLock<'a> {
    make_room(dataset, || op.stored_len().map_or(0, |len| len + ENTRY_OVERHEAD));
    let mut lock = dataset.lock_key(op.key(), hash);
    if lock.standing().is_some_and(|standing| dataset.outdates(op, standing)) {
        lock.end_lease();
    }
    lock
}

/// Under its lock a key can leave the cache but cannot come back, so this tries twice at most.
fn write(dataset: &Dataset, op: &Op, hash: KeyHash) -> Result<Outcome, StoreError> {
    let mut lock = lock_for_write(dataset, op, hash);
    loop {
        let current = builds_on_current(op).then(|| dataset.current(op.key(), hash)).flatten();
        let effect = effect_of(&dataset.cache, op, current.as_ref())?;
        if let Some(outcome) = apply(dataset, &mut lock, (op, hash), effect, current.is_some()) {
            return outcome;
        }
    }
}

/// A write that was decided before its turn, without its key's lock.
pub(crate) struct Decision {
    pub effect: Result<Effect, StoreError>,
    /// It holds only if the key has not expired or been evicted by the time that it is applied.
    pub expects_key: bool,
    /// It holds only if the write's lease still stands then.
    pub expects_lease: bool,
}

/// `None`, with nothing changed, if the key or the lease that `decision` expects is gone.
#[inline]
pub(crate) fn apply_planned(
    dataset: &Dataset,
    op: &Op,
    hash: KeyHash,
    Decision { mut effect, expects_key, expects_lease }: Decision,
) -> Option<Result<Outcome, StoreError>> {
    if let Ok(Effect::Invalidate) = effect {
        return Some(run(dataset, op, hash));
    }
    let mut lock = lock_for_write(dataset, op, hash);
    if expects_lease && lock.standing() != op.required_lease() {
        return None;
    }
    if expects_key && let Ok(Effect::Update(new) | Effect::Count(new)) = &mut effect {
        // A get may have extended the deadline meanwhile.
        new.deadline = dataset.current(op.key(), hash)?.deadline;
    }
    match effect {
        Ok(effect) => apply(dataset, &mut lock, (op, hash), effect, expects_key),
        Err(_) if expects_key && dataset.current(op.key(), hash).is_none() => None,
        Err(error) => Some(Err(error)),
    }
}

/// The condition is checked in the same look-up that makes the change. `None`, with nothing changed,
/// if it expects the key and that is gone.
#[inline(always)]
fn apply(
    dataset: &Dataset,
    lock: &mut KeyLock<'_>,
    (op, hash): (&Op, KeyHash),
    effect: Effect,
    expects_key: bool,
) -> Option<Result<Outcome, StoreError>> {
    let (cache, key, standing) = (dataset.cache.raw(), op.key(), lock.standing());
    let allow = |current: Option<&Record>| {
        (current.is_some() || !expects_key) && is_met(op, current, standing)
    };
    let outcome = match effect {
        Effect::Put(new) | Effect::Update(new) => store(dataset, new, hash, allow),
        Effect::Count(new) => store(dataset, new.clone(), hash, allow)
            .map(|put| Outcome::new(put.applied, put.applied.then(|| without_tags(new)))),
        Effect::Retime(deadline) => Ok(Outcome::new(cache.set_deadline(hash, key, deadline), None)),
        Effect::Remove => {
            let mut found = None;
            let removed = cache.remove_if(hash, key, |current| {
                allow(Some(&found.insert(Entry::copy_of(current)).record))
            });
            Ok(Outcome::new(removed.is_some(), found))
        }
        Effect::Nothing | Effect::Invalidate => Ok(Outcome::new(false, dataset.current(key, hash))),
    };
    match outcome {
        Ok(Outcome { applied: false, found: None, .. }) if expects_key => return None,
        Ok(_) if standing.is_some() && ends_lease(op, standing) => lock.end_lease(),
        _ => {}
    }
    Some(outcome)
}

/// A group's outcomes are kept until it has run, and each sum of a counter has a copy of its tags.
#[inline]
fn without_tags(entry: Entry) -> Entry {
    match entry.record.has_tags() {
        true => Entry { record: entry.record.copy_without_tags(), ..entry },
        false => entry,
    }
}

/// The one way into the cache. The caller has the key's lock, or nothing else is running.
#[inline]
pub(crate) fn store(
    dataset: &Dataset,
    new: Entry,
    hash: KeyHash,
    allow: impl Fn(Option<&Record>) -> bool,
) -> Result<Outcome, StoreError> {
    if new.record.has_tags() {
        return store_with_tags(dataset, new, hash, &allow);
    }
    put_if(dataset, new, hash, allow)
}

#[inline(never)]
fn store_with_tags(
    dataset: &Dataset,
    mut new: Entry,
    hash: KeyHash,
    allow: &dyn Fn(Option<&Record>) -> bool,
) -> Result<Outcome, StoreError> {
    new.record = dataset.tags.add(new.record, hash);
    let (record, outcome) = (new.record.clone(), put_if(dataset, new, hash, allow));
    if !outcome.as_ref().is_ok_and(|outcome| outcome.applied) {
        dataset.tags.remove(&record);
    }
    outcome
}

#[inline]
fn put_if(
    dataset: &Dataset,
    new: Entry,
    hash: KeyHash,
    allow: impl Fn(Option<&Record>) -> bool,
) -> Result<Outcome, StoreError> {
    let (item, mut kept) = (Item { key: new.record, value: (), deadline: new.deadline }, None);
    let put = dataset.cache.raw().put_if(hash, item, |current| {
        let is_allowed = allow(current.as_ref().map(|item| item.key));
        if !is_allowed {
            kept = current.map(Entry::copy_of);
        }
        is_allowed
    });
    match put {
        PutResult::Inserted => Ok(Outcome::new(true, None)),
        PutResult::Replaced(old) => Ok(Outcome::new(true, Some(Entry::from_item(old)))),
        PutResult::Declined => Ok(Outcome::new(false, kept)),
        PutResult::TooHeavy(_, error) => Err(error.into()),
    }
}
