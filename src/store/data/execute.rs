//! Running one operation on a dataset. `commit` uses the same steps once the journal has them.

use std::time::Duration;

use super::counter::incremented;
use super::dataset::Dataset;
use super::ops::{Condition, Entry, GetOptions, Op, Outcome};
use super::record::Record;
use crate::cache::{Item, KeyHash, Moment, PutResult};
use crate::store::error::StoreError;

/// Whole operations.
impl Dataset {
    /// Gives a put's record to the cache, which saves counting a reference.
    #[inline]
    pub(in crate::store) fn run(&self, op: Op, hash: KeyHash) -> Result<Outcome, StoreError> {
        let Op::Put { record, ttl, keep_ttl: false, condition: None } = op else {
            return self.run_borrowed(&op, hash);
        };
        let mut lock = self.leases.lock(record.key(), hash);
        let outcome = self.put(self.new_entry(record, ttl), hash, None)?;
        lock.end_lease();
        Ok(outcome)
    }

    #[inline]
    pub(in crate::store) fn run_borrowed(
        &self,
        op: &Op,
        hash: KeyHash,
    ) -> Result<Outcome, StoreError> {
        match op {
            Op::Get { key, options: None } => Ok(Outcome::new(false, self.get(key, hash))),
            Op::Peek { key } => Ok(Outcome::new(false, self.current(key, hash))),
            Op::Get { key, options: Some(options) } => Ok(self.get_with(key, hash, options)),
            Op::SetLease { key, token, time } => {
                Ok(Outcome::new(self.leases.lock(key, hash).set_lease(*token, *time), None))
            }
            Op::Put { record, ttl, keep_ttl, condition } => self.write(op, hash, || {
                let put = if *keep_ttl { Self::put_keeping_deadline } else { Self::put };
                put(self, self.new_entry(record.clone(), *ttl), hash, condition.as_ref())
            }),
            Op::Remove { key, condition } => {
                self.write(op, hash, || Ok(self.remove(key, hash, condition.as_ref())))
            }
            Op::SetTtl { key, ttl } => self
                .write(op, hash, || Ok(self.set_deadline(key, hash, self.clock().deadline(*ttl)))),
            Op::Increment { key, delta, ttl } => {
                self.write(op, hash, || self.increment(key, hash, *delta, *ttl))
            }
        }
    }

    /// Runs `change` under the key's lock, unless `op` requires a lease that no longer stands.
    #[inline]
    fn write(
        &self,
        op: &Op,
        hash: KeyHash,
        change: impl FnOnce() -> Result<Outcome, StoreError>,
    ) -> Result<Outcome, StoreError> {
        let mut lock = self.leases.lock(op.key(), hash);
        let is_admitted = lock.admits(op.required_lease());
        if !is_admitted {
            return Ok(self.decline(op.key(), hash));
        }
        let outcome = change()?;
        if op.voids_lease(is_admitted) {
            lock.end_lease();
        }
        Ok(outcome)
    }

    pub(in crate::store) fn admits_lease_of(&self, op: &Op) -> bool {
        self.leases.lock(op.key(), self.cache.raw().hash(op.key())).admits(op.required_lease())
    }

    fn get_with(&self, key: &str, hash: KeyHash, options: &GetOptions) -> Outcome {
        let mut lock = self.leases.lock(key, hash);
        let mut found =
            if options.is_repeat { self.current(key, hash) } else { self.get(key, hash) };
        let is_due = |found: &Entry| {
            !options.refresh_before.is_zero()
                && self
                    .clock()
                    .remaining(found.deadline)
                    .is_some_and(|left| left < options.refresh_before)
        };
        let lease = options.lease.filter(|_| found.as_ref().is_none_or(is_due));
        if let Some((found, ttl)) = found.as_mut().zip(options.extend_ttl) {
            let extended = self.clock().now().after(ttl);
            if extended > found.deadline && self.set_deadline(key, hash, extended).applied {
                found.deadline = extended;
            }
        }
        Outcome { applied: false, found, lease: lease.map(|time| lock.request_lease(key, time)) }
    }
}

/// The steps of a write, for the holder of the key's lock.
impl Dataset {
    #[inline]
    fn new_entry(&self, record: Record, ttl: Option<Duration>) -> Entry {
        Entry { record, deadline: self.cache.raw().deadline_for(ttl) }
    }

    #[inline]
    pub(in crate::store) fn put(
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
            PutResult::Inserted => Ok(Outcome::new(true, None)),
            PutResult::Replaced(old) => Ok(Outcome::new(true, Some(Entry::from_item(old)))),
            PutResult::Declined => Ok(Outcome::new(false, kept)),
            PutResult::TooHeavy(_, error) => Err(error.into()),
        }
    }

    /// `new`'s own deadline is for a key that is absent.
    pub(in crate::store) fn put_keeping_deadline(
        &self,
        new: Entry,
        hash: KeyHash,
        condition: Option<&Condition>,
    ) -> Result<Outcome, StoreError> {
        if let Some(Entry { record, deadline }) = self.current(new.record.key(), hash)
            && Condition::holds(condition, Some(&record))
        {
            let kept = Entry { record: new.record.clone(), deadline };
            let put = self.put(kept, hash, Some(&Condition::Present))?;
            if put.applied {
                return Ok(put);
            }
        }
        self.put(new, hash, condition)
    }

    fn increment(
        &self,
        key: &str,
        hash: KeyHash,
        delta: i64,
        ttl: Option<Duration>,
    ) -> Result<Outcome, StoreError> {
        if let Some(Entry { record, deadline }) = self.current(key, hash) {
            let new = Entry { record: incremented(key, Some(&record), delta)?, deadline };
            if self.put(new.clone(), hash, Some(&Condition::Present))?.applied {
                return Ok(Outcome::new(true, Some(new)));
            }
        }
        let new = self.new_entry(incremented(key, None, delta)?, ttl);
        self.put(new.clone(), hash, None).map(|_| Outcome::new(true, Some(new)))
    }

    pub(in crate::store) fn remove(
        &self,
        key: &str,
        hash: KeyHash,
        condition: Option<&Condition>,
    ) -> Outcome {
        self.remove_if(key, hash, |current| Condition::holds(condition, Some(current)))
    }

    /// What a write does whose condition is not met: it reclaims the key if that has expired.
    pub(in crate::store) fn decline(&self, key: &str, hash: KeyHash) -> Outcome {
        self.remove_if(key, hash, |_| false)
    }

    fn remove_if(&self, key: &str, hash: KeyHash, allow: impl FnOnce(&Record) -> bool) -> Outcome {
        let mut found = None;
        let removed = self.cache.raw().remove_if(hash, key, |current| {
            let met = allow(current.key);
            found = Some(Entry::copy_of(current));
            met
        });
        Outcome::new(removed.is_some(), found)
    }

    pub(in crate::store) fn set_deadline(
        &self,
        key: &str,
        hash: KeyHash,
        deadline: Moment,
    ) -> Outcome {
        Outcome::new(self.cache.raw().set_deadline(hash, key, deadline), None)
    }
}
