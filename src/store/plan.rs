//! Deciding a group of operations before any of it is applied, to know what to journal.
//!
//! Only the journal's holder adds keys, so one that is absent stays absent. But one that is present
//! may expire, or be evicted by an earlier put or by a shrink. A decision that rests on it is a guess.

use std::collections::HashMap;

use super::dataset::Dataset;
use super::error::StoreError;
use super::journal_writer::put_change;
use super::ops::{Condition, Entry, Op};
use super::record::Record;
use crate::cache::{ClockReading, Limits, Moment};
use crate::persist::journal::{Batch, Change};

pub(super) struct Plan {
    /// For the operations in order, perhaps not all of them.
    pub steps: Vec<Step>,
    pub batch: Batch,
}

/// What is left to do for one operation once the journal has its effect.
pub(super) struct Step {
    pub action: Action,
    /// If it guesses that the key will still be there: where in the batch its changes begin.
    pub guess: Option<usize>,
}

pub(super) enum Action {
    /// The journal is right however the operation turns out.
    Run,
    Put(Entry),
    SetDeadline(Moment),
    Decline,
    Refuse(StoreError),
}

/// Stops before the guess that would be one more than `max_guesses`. One in the first place is not
/// counted, since no put comes before it.
pub(super) fn plan(dataset: &Dataset, ops: &[Op], mut max_guesses: usize) -> Plan {
    let now = dataset.clock().reading();
    let mut planner = Planner {
        dataset,
        limits: dataset.target_limits(),
        now,
        batch: Batch::new(now.wall),
        pending: ops.iter().any(looks_back).then(HashMap::new),
    };
    let mut steps = Vec::new();
    for op in ops {
        let current = looks_back(op).then(|| planner.current(op.key())).flatten();
        let is_met = Condition::holds(op.condition(), current.as_ref());
        // A key that is to be removed is gone either way.
        let is_guess = current.is_some() && !(is_met && matches!(op, Op::Remove { .. }));
        if is_guess && !steps.is_empty() {
            let Some(left) = max_guesses.checked_sub(1) else { break };
            max_guesses = left;
        }
        let guess = is_guess.then(|| planner.batch.split());
        steps.push(Step { action: planner.decide(op, current, is_met), guess });
    }
    Plan { steps, batch: planner.batch }
}

fn looks_back(op: &Op) -> bool {
    op.condition().is_some() || matches!(op, Op::SetTtl { .. })
}

struct Planner<'a> {
    dataset: &'a Dataset,
    limits: Limits,
    now: ClockReading,
    batch: Batch,
    /// What the group's earlier operations will have done. Kept only if a later one may ask.
    pending: Option<HashMap<&'a str, Option<&'a Record>>>,
}

impl<'a> Planner<'a> {
    fn current(&self, key: &str) -> Option<Record> {
        match self.pending.as_ref().and_then(|pending| pending.get(key)) {
            Some(pending) => pending.cloned(),
            None => self.dataset.peek(key).map(|entry| entry.record),
        }
    }

    fn decide(&mut self, op: &'a Op, current: Option<Record>, is_met: bool) -> Action {
        match (op, current) {
            (Op::Get { .. } | Op::Peek { .. }, _) => Action::Run,
            (_, Some(_)) if !is_met => Action::Decline,
            (Op::Put { record, ttl, .. }, _) if is_met => {
                if let Err(error) = op.check_fits(self.limits) {
                    return Action::Refuse(error);
                }
                let deadline = self.dataset.cache.raw().deadline_for(*ttl);
                self.batch.push(&put_change(record, deadline, self.now));
                self.expect(op.key(), Some(record));
                Action::Put(Entry { record: record.clone(), deadline })
            }
            (Op::SetTtl { key, ttl }, Some(record)) => {
                let deadline = self.dataset.clock().deadline(*ttl);
                let expires_at = self.now.to_wall(deadline).map(|time| time.0);
                self.batch.push(&Change::SetTtl { key, value: record.value(), expires_at });
                Action::SetDeadline(deadline)
            }
            // A removal, or a write that finds nothing. Evictions are not journalled, so that key
            // could return in a replay. Once a writer has been told that it is absent, it must not.
            _ => {
                self.batch.push(&Change::Remove { key: op.key() });
                self.expect(op.key(), None);
                Action::Run
            }
        }
    }

    fn expect(&mut self, key: &'a str, record: Option<&'a Record>) {
        if let Some(pending) = &mut self.pending {
            pending.insert(key, record);
        }
    }
}
