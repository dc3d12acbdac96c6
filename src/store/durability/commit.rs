//! Writing ahead: a group of operations is decided, journalled in one append, and only then
//! applied. So a write that fails changes nothing, and nobody reads a value that a crash could undo.
//!
//! Where the plan guessed that a key or a lease would still be there and it is gone, the journal is
//! cut back to that operation, and the rest is planned again. So the answers are those of a cache with
//! no journal.

use std::io;

use super::journal_writer::JournalGuard;
use super::plan::{Plan, plan};
use super::space::{Demand, Room};
use super::upkeep::Upkeep;
use crate::store::data::{ChangedKeys, Dataset, Op, Outcomes, apply_planned, run};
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
        Demand::of(&dataset, ops)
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
            outcomes.push(if op.is_write() { Err(error.clone()) } else { run(&dataset, op, hash) });
        }
    }
    Ok(outcomes)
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
            let outcome = match step.decision {
                Some(decision) => apply_planned(dataset, op.key(), hash, decision),
                None => Some(run(dataset, op, hash)),
            };
            let Some(outcome) = outcome else {
                journal.take_back((appended - step.starts_at) as u64)?;
                max_guesses = 0;
                break;
            };
            outcomes.push(outcome);
        }
    }
    Ok(())
}
