//! Writing ahead: a group of operations is decided, journalled in one append, and only then
//! applied. So a write that fails changes nothing, and nobody reads a value that a crash could undo.
//!
//! Where the plan guessed that a key or a lease would still be there and it is gone, the journal is
//! cut back to that operation, and the rest is planned again. So the answers are those of a cache with
//! no journal.

use std::io;

use super::journal_writer::JournalGuard;
use super::plan::{Action, Plan, Step, plan};
use super::space::{Demand, Room};
use super::upkeep::Upkeep;
use crate::cache::KeyHash;
use crate::store::data::{
    ChangedKeys, Condition, Dataset, Entry, MAX_COUNTER_LEN, Op, Outcome, Outcomes,
};
use crate::store::error::StoreError;

/// If the journal cannot be written, the writes fail and the reads among them still run.
pub(crate) fn commit(
    upkeep: &Upkeep<'_>,
    changed_keys: &ChangedKeys,
    ops: &[Op],
) -> Result<Outcomes, StoreError> {
    let demand = {
        let dataset = upkeep.dataset.load();
        let mut tally = dataset.traffic.tally();
        ops.iter().for_each(|op| tally.note(op.key(), op.is_write()));
        demand(&dataset, ops)
    };
    let mut outcomes = Vec::with_capacity(ops.len());
    let written = upkeep.write(demand, |journal, room| {
        changed_keys.note_all(ops);
        // Loaded under the journal's lock, so that no restore replaces it meanwhile.
        let dataset = upkeep.dataset.load();
        while let Some(admitted) = ops[outcomes.len()..].iter().position(|op| !room.admits(op)) {
            write_ahead(journal, &dataset, &ops[..outcomes.len() + admitted], &mut outcomes)?;
            upkeep.journal.health.note_refusal(&Room::refusal());
            outcomes.push(Err(StoreError::journal(Room::refusal())));
        }
        write_ahead(journal, &dataset, ops, &mut outcomes)
    });
    if let Err(error) = written {
        // The reads change the order, so a copy must not miss them either.
        let _journal = upkeep.journal.lock();
        if let Err(closed) = upkeep.gate.check_open() {
            if outcomes.is_empty() {
                return Err(closed);
            }
            outcomes.resize_with(ops.len(), || Err(closed.clone()));
        }
        changed_keys.note_all(&ops[outcomes.len()..]);
        let dataset = upkeep.dataset.load();
        for (op, hash) in dataset.with_hashes(&ops[outcomes.len()..]) {
            outcomes.push(if op.is_write() {
                Err(error.clone())
            } else {
                dataset.run_borrowed(op, hash)
            });
        }
    }
    Ok(outcomes)
}

fn demand(dataset: &Dataset, ops: &[Op]) -> Demand {
    const FRAMING: usize = 16;
    let (mut puts, mut removals) = (0, 0);
    for op in ops {
        match op {
            Op::Get { .. } | Op::Peek { .. } | Op::SetLease { .. } => {}
            Op::Put { record, .. } => puts += FRAMING + record.data_len(),
            Op::Increment { key, .. } => puts += FRAMING + key.len() + MAX_COUNTER_LEN,
            Op::SetTtl { key, .. } => {
                puts += FRAMING + dataset.peek(key).map_or(0, |it| it.record.data_len());
            }
            Op::Remove { key, .. } => removals += FRAMING + key.len(),
        }
    }
    Demand { bytes: (puts + removals) as u64, removal_bytes: removals as u64 }
}

/// Runs the operations that have no outcome yet. After an error, some still have none.
fn write_ahead(
    journal: &mut JournalGuard<'_>,
    dataset: &Dataset,
    ops: &[Op],
    outcomes: &mut Outcomes,
) -> io::Result<()> {
    let mut max_guesses = usize::MAX;
    while outcomes.len() < ops.len() {
        let rest = &ops[outcomes.len()..];
        let Plan { steps, batch } = plan(dataset, rest, max_guesses);
        let appended = batch.len();
        journal.append(batch)?;
        // A cut costs a sync. Guessing again is worth that only if each append costs one too.
        if journal.syncs_each_append() {
            max_guesses = max_guesses.saturating_mul(2).max(1);
        }
        for ((op, hash), step) in dataset.with_hashes(&rest[..steps.len()]).zip(steps) {
            let kept = step.starts_at;
            let Some(outcome) = apply(dataset, op, hash, step) else {
                journal.take_back((appended - kept) as u64)?;
                max_guesses = 0;
                break;
            };
            outcomes.push(outcome);
        }
    }
    Ok(())
}

/// `None`, with nothing changed, if the step's guess was wrong.
fn apply(
    dataset: &Dataset,
    op: &Op,
    hash: KeyHash,
    step: Step,
) -> Option<Result<Outcome, StoreError>> {
    let Some(action) = step.action else { return Some(dataset.run_borrowed(op, hash)) };
    let key = op.key();
    let mut lock = dataset.leases.lock(key, hash);
    if step.expects_lease && !lock.admits(op.required_lease()) {
        return None;
    }
    let condition = step.expects_key.then_some(&Condition::Present);
    let outcome = match action {
        Action::Put(new) => dataset.put(new, hash, condition),
        Action::PutKeepingDeadline(new) => dataset.put_keeping_deadline(new, hash, condition),
        Action::Count(new) => {
            let put = dataset.put_keeping_deadline(new.clone(), hash, condition);
            put.map(|Outcome { applied, found, .. }| {
                let deadline = found.map_or(new.deadline, |kept| kept.deadline);
                Outcome::new(applied, applied.then_some(Entry { deadline, ..new }))
            })
        }
        Action::Remove => Ok(dataset.remove(key, hash, None)),
        Action::SetDeadline(deadline) => Ok(dataset.set_deadline(key, hash, deadline)),
        Action::Decline => Ok(dataset.decline(key, hash)),
        Action::Refuse(error) => match step.expects_key.then(|| dataset.decline(key, hash)) {
            Some(gone @ Outcome { found: None, .. }) => Ok(gone),
            _ => Err(error),
        },
    };
    if let Ok(outcome) = &outcome {
        if step.expects_key && !outcome.applied && outcome.found.is_none() {
            return None;
        }
        if op.voids_lease(step.expects_lease) {
            lock.end_lease();
        }
    }
    Some(outcome)
}
