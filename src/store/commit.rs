//! Writing ahead: a group of operations is decided, journalled in one append, and only then
//! applied. So a write that fails changes nothing, and nobody reads a value that a crash could undo.
//!
//! Where the plan guessed that a key would still be there and it is gone, the journal is cut back to
//! that operation, and the rest is planned again. So the answers are those of a cache with no journal.

use std::io;

use super::changed_keys::ChangedKeys;
use super::dataset::Dataset;
use super::error::StoreError;
use super::journal_writer::JournalGuard;
use super::ops::{Condition, Op, Outcome, Outcomes};
use super::plan::{Action, Plan, plan};
use super::room::{Demand, Room};
use super::upkeep::Upkeep;
use crate::cache::KeyHash;

/// If the journal cannot be written, the writes fail and the reads among them still run.
pub(super) fn commit(
    upkeep: &Upkeep<'_>,
    changed_keys: &ChangedKeys,
    ops: &[Op],
) -> Result<Outcomes, StoreError> {
    let mut outcomes = Vec::with_capacity(ops.len());
    let written = upkeep.write(demand(&upkeep.dataset.load(), ops), |journal, room| {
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
            Op::Get { .. } | Op::Peek { .. } => {}
            Op::Put { record, .. } => puts += FRAMING + record.data_len(),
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
            let outcome = apply(dataset, op, hash, step.action, step.guess.is_some());
            if let Some(kept) = step.guess.filter(|_| outcome.as_ref().is_ok_and(found_nothing)) {
                journal.take_back((appended - kept) as u64)?;
                max_guesses = 0;
                break;
            }
            outcomes.push(outcome);
        }
    }
    Ok(())
}

fn found_nothing(outcome: &Outcome) -> bool {
    !outcome.applied && outcome.found.is_none()
}

/// Changes nothing if the plan expects the key and it is gone.
fn apply(
    dataset: &Dataset,
    op: &Op,
    hash: KeyHash,
    action: Action,
    expects_key: bool,
) -> Result<Outcome, StoreError> {
    match action {
        Action::Run => dataset.run_borrowed(op, hash),
        Action::Put(new) => dataset.put(new, hash, expects_key.then_some(&Condition::Present)),
        Action::SetDeadline(deadline) => Ok(dataset.set_deadline(op.key(), hash, deadline)),
        Action::Decline => Ok(dataset.decline(op.key(), hash)),
        Action::Refuse(error) => match expects_key.then(|| dataset.decline(op.key(), hash)) {
            Some(gone @ Outcome { found: None, .. }) => Ok(gone),
            _ => Err(error),
        },
    }
}
