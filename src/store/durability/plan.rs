//! Deciding a group of operations before any of it is applied, to know what to journal.
//!
//! Only the journal's holder adds keys, so one that is absent stays absent. But one that is present
//! may expire, or be evicted by an earlier put or by a shrink. Likewise a lease that has ended stays
//! ended, but one that stands may end. A decision that rests on either is a guess.

use std::collections::{HashMap, HashSet};

use super::journal_writer::put_change;
use crate::cache::{ClockReading, Limits, Moment};
use crate::persist::journal::{Batch, Change};
use crate::store::data::{Condition, Dataset, Entry, Op, incremented};
use crate::store::error::StoreError;

/// A TTL change is journalled with its value, so a few bytes of requests can stand for gigabytes. A
/// plan takes no more of them once it is this large.
const BATCH_BYTES: usize = 8 << 20;

pub(crate) struct Plan {
    /// For the operations in order, perhaps not all of them.
    pub steps: Vec<Step>,
    pub batch: Batch,
}

/// What is left to do for one operation once the journal has its effect.
pub(crate) struct Step {
    /// `None` for an operation that is not journalled, and just runs.
    pub action: Option<Action>,
    /// It guesses that the key will still be there.
    pub expects_key: bool,
    /// It guesses that its lease will still stand.
    pub expects_lease: bool,
    /// Where in the batch its changes begin. For a guess, the journal can be cut there.
    pub starts_at: usize,
}

pub(crate) enum Action {
    Put(Entry),
    /// A get may have extended the deadline since the plan, and that must last.
    PutKeepingDeadline(Entry),
    /// The same, for an increment.
    Count(Entry),
    Remove,
    SetDeadline(Moment),
    Decline,
    Refuse(StoreError),
}

/// Stops before the guess that would be one more than `max_guesses`. One in the first place is not
/// counted, since no put comes before it.
pub(crate) fn plan(dataset: &Dataset, ops: &[Op], mut max_guesses: usize) -> Plan {
    let now = dataset.clock().reading();
    let mut planner = Planner {
        dataset,
        limits: dataset.target_limits(),
        now,
        batch: Batch::new(now.wall),
        pending: ops.iter().any(looks_back).then(HashMap::new),
        voided: ops.iter().any(|op| op.required_lease().is_some()).then(HashSet::new),
    };
    let mut steps = Vec::new();
    for op in ops {
        if planner.batch.len() >= BATCH_BYTES && matches!(op, Op::SetTtl { .. }) {
            break;
        }
        let current = looks_back(op).then(|| planner.current(op.key())).flatten();
        let expects_lease = planner.has_lease(op);
        let is_met = Condition::holds(op.condition(), current.as_ref().map(|it| &it.record))
            && expects_lease == op.required_lease().is_some();
        // A key that is to be removed is gone either way.
        let expects_key = current.is_some() && !(is_met && matches!(op, Op::Remove { .. }));
        let is_guess = expects_key || expects_lease;
        if is_guess && !steps.is_empty() {
            let Some(left) = max_guesses.checked_sub(1) else { break };
            max_guesses = left;
        }
        let starts_at = if is_guess { planner.batch.split() } else { planner.batch.len() };
        let action = op.is_write().then(|| planner.decide(op, current, is_met));
        match &action {
            None => planner.note_extension(op),
            Some(Action::Refuse(_)) => {}
            Some(_) => planner.note_voiding(op, expects_lease),
        }
        steps.push(Step { action, expects_key, expects_lease, starts_at });
    }
    Plan { steps, batch: planner.batch }
}

fn looks_back(op: &Op) -> bool {
    op.condition().is_some()
        || matches!(op, Op::SetTtl { .. } | Op::Increment { .. } | Op::Put { keep_ttl: true, .. })
}

struct Planner<'a> {
    dataset: &'a Dataset,
    limits: Limits,
    now: ClockReading,
    batch: Batch,
    /// What the group's earlier operations will have done. Kept only if a later one may ask.
    pending: Option<HashMap<&'a str, Option<Entry>>>,
    /// The keys whose leases they will have ended. A stale fill must not reach the journal even for
    /// a moment, since a crash before the cut would put it over the newer write.
    voided: Option<HashSet<&'a str>>,
}

impl<'a> Planner<'a> {
    fn current(&self, key: &str) -> Option<Entry> {
        match self.pending.as_ref().and_then(|pending| pending.get(key)) {
            Some(pending) => pending.clone(),
            None => self.dataset.peek(key),
        }
    }

    fn has_lease(&self, op: &Op) -> bool {
        op.required_lease().is_some()
            && !self.voided.as_ref().is_some_and(|voided| voided.contains(op.key()))
            && self.dataset.admits_lease_of(op)
    }

    fn note_voiding(&mut self, op: &'a Op, has_lease: bool) {
        if let Some(voided) = &mut self.voided
            && op.voids_lease(has_lease)
        {
            voided.insert(op.key());
        }
    }

    /// So that a later write which keeps the deadline journals the new one.
    fn note_extension(&mut self, op: &'a Op) {
        if let Op::Get { key, options: Some(options) } = op
            && let Some(ttl) = options.extend_ttl.filter(|_| self.pending.is_some())
            && let Some(mut entry) = self.current(key)
        {
            entry.deadline = entry.deadline.max(self.now.now.after(ttl));
            self.expect(key, Some(&entry));
        }
    }

    fn decide(&mut self, op: &'a Op, current: Option<Entry>, is_met: bool) -> Action {
        let key = op.key();
        let deadline = |kept: Option<Entry>, ttl| {
            kept.map_or_else(|| self.dataset.cache.raw().deadline_for(ttl), |kept| kept.deadline)
        };
        match (op, current) {
            (_, Some(_)) if !is_met => Action::Decline,
            (Op::Put { record, ttl, keep_ttl, .. }, current) if is_met => {
                let deadline = deadline(current.filter(|_| *keep_ttl), *ttl);
                let action = if *keep_ttl { Action::PutKeepingDeadline } else { Action::Put };
                self.put(key, Entry { record: record.clone(), deadline }, action)
            }
            (Op::Increment { delta, ttl, .. }, current) => {
                match incremented(key, current.as_ref().map(|it| &it.record), *delta) {
                    Ok(record) => {
                        let deadline = deadline(current, *ttl);
                        self.put(key, Entry { record, deadline }, Action::Count)
                    }
                    Err(error) => Action::Refuse(error),
                }
            }
            (Op::SetTtl { ttl, .. }, Some(Entry { record, .. })) => {
                let deadline = self.dataset.clock().deadline(*ttl);
                let expires_at = self.now.to_wall(deadline).map(|time| time.0);
                self.batch.push(&Change::SetTtl { key, value: record.value(), expires_at });
                self.expect(key, Some(&Entry { record, deadline }));
                Action::SetDeadline(deadline)
            }
            // A removal, or a write that finds nothing. Evictions are not journalled, so that key
            // could return in a replay. Once a writer has been told that it is absent, it must not.
            _ => {
                self.batch.push(&Change::Remove { key });
                self.expect(key, None);
                Action::Remove
            }
        }
    }

    fn put(&mut self, key: &'a str, new: Entry, action: fn(Entry) -> Action) -> Action {
        if let Err(error) = self.limits.check_fits(new.record.weight()) {
            return Action::Refuse(error.into());
        }
        self.batch.push(&put_change(&new.record, new.deadline, self.now));
        self.expect(key, Some(&new));
        action(new)
    }

    fn expect(&mut self, key: &'a str, entry: Option<&Entry>) {
        if let Some(pending) = &mut self.pending {
            pending.insert(key, entry.cloned());
        }
    }
}
