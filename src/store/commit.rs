//! Writing ahead: a group of operations is decided, journalled in one append, and only then
//! applied. So a write that fails changes nothing, and nobody reads a value that a crash could undo.
//!
//! The caller holds the journal's lock, which makes it the cache's only writer.

use std::collections::HashMap;

use super::dataset::Dataset;
use super::error::StoreError;
use super::journal_writer::{JournalGuard, put_change};
use super::ops::{Condition, Entry, Op, Outcome, Outcomes};
use super::record::Record;
use crate::cache::{ClockReading, Limits, Moment};
use crate::persist::journal::{Batch, Change};

/// What is left to do for one operation once the journal has its effect.
enum Step {
    Read,
    Put(Entry),
    Remove,
    SetDeadline(Entry),
    /// The condition was not met, or the key is absent.
    Decline(Option<Entry>),
    Refuse(StoreError),
}

struct Planner<'a> {
    dataset: &'a Dataset,
    limits: Limits,
    now: ClockReading,
    batch: Batch,
    /// What the group's earlier operations will have done. Kept only if a later one may ask.
    pending: Option<HashMap<&'a str, Option<Entry>>>,
}

impl<'a> Planner<'a> {
    fn current(&self, key: &str) -> Option<Entry> {
        let pending = self.pending.as_ref().and_then(|pending| pending.get(key));
        pending.map_or_else(|| self.dataset.peek(key), Clone::clone)
    }

    fn log(&mut self, key: &'a str, new: Option<(&Record, Moment)>) {
        self.batch.push(&match new {
            Some((record, deadline)) => put_change(record, deadline, self.now),
            None => Change::Remove { key },
        });
        if let Some(pending) = &mut self.pending {
            pending.insert(
                key,
                new.map(|(record, deadline)| Entry { record: record.clone(), deadline }),
            );
        }
    }

    /// Evictions are not journalled, so a key that is absent now could return in a replay. Once a
    /// writer has been told that it is absent, it must not.
    fn decline(&mut self, key: &'a str, current: Option<Entry>) -> Step {
        if current.is_none() {
            self.log(key, None);
        }
        Step::Decline(current)
    }

    fn plan(&mut self, op: &'a Op) -> Step {
        let key = op.key();
        if let Op::Put { condition: Some(condition), .. }
        | Op::Remove { condition: Some(condition), .. } = op
        {
            let current = self.current(key);
            if !Condition::holds(Some(condition), current.as_ref().map(|found| &found.record)) {
                return self.decline(key, current);
            }
        }
        match op {
            Op::Get { .. } | Op::Peek { .. } => Step::Read,
            Op::Put { record, ttl, .. } => {
                if let Err(error) = op.check_fits(self.limits) {
                    return Step::Refuse(error);
                }
                let deadline = self.dataset.cache.raw().deadline_for(*ttl);
                self.log(key, Some((record, deadline)));
                Step::Put(Entry { record: record.clone(), deadline })
            }
            Op::Remove { .. } => {
                self.log(key, None);
                Step::Remove
            }
            Op::SetTtl { ttl, .. } => {
                let Some(Entry { record, .. }) = self.current(key) else {
                    return self.decline(key, None);
                };
                let deadline = self.dataset.cache.raw().clock().deadline(*ttl);
                // With the value: by the time of a replay, the old deadline may have dropped it.
                self.log(key, Some((&record, deadline)));
                Step::SetDeadline(Entry { record, deadline })
            }
        }
    }
}

/// If the journal cannot be written, the writes fail and the reads among them still run.
pub(super) fn commit(journal: &mut JournalGuard<'_>, dataset: &Dataset, ops: Vec<Op>) -> Outcomes {
    let looks_back = |op: &Op| match op {
        Op::Put { condition, .. } | Op::Remove { condition, .. } => condition.is_some(),
        Op::SetTtl { .. } => true,
        Op::Get { .. } | Op::Peek { .. } => false,
    };
    let now = dataset.cache.raw().clock().reading();
    let mut planner = Planner {
        dataset,
        limits: dataset.target_limits(),
        now,
        batch: Batch::new(now.wall),
        pending: ops.iter().any(looks_back).then(HashMap::new),
    };
    let steps: Vec<_> = ops.iter().map(|op| planner.plan(op)).collect();
    let Planner { batch, .. } = planner;
    let written = if batch.len() > 0 { journal.append(batch) } else { Ok(()) };

    let mut outcomes = Vec::with_capacity(ops.len());
    for ((op, hash), step) in dataset.with_hashes(ops).zip(steps) {
        outcomes.push(match (step, &written) {
            (Step::Read, _) => dataset.run(op, hash),
            (Step::Refuse(error), _) => Err(error),
            (_, Err(error)) => Err(error.clone()),
            (Step::Decline(found), _) => Ok(Outcome { applied: false, found }),
            (Step::Put(new), _) => dataset.put(new, hash, None),
            (Step::Remove, _) => Ok(dataset.remove(op.key(), hash, None)),
            (Step::SetDeadline(new), _) => match dataset.set_deadline(op.key(), hash, new.deadline)
            {
                // It expired or was evicted during the append, and the journal has it all the same.
                Outcome { applied: false, .. } => dataset.put(new, hash, None),
                outcome => Ok(outcome),
            },
        });
    }
    outcomes
}
