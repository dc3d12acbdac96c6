//! Writing ahead: a group of operations is decided, journalled in one append, and only then
//! applied. So a write that fails changes nothing, and nobody reads a value that a crash could undo.
//!
//! Where the plan guessed that a key or a lease would still be there and it is gone, the journal is
//! cut back to that operation, and the rest is planned again. So the answers are those of a cache with
//! no journal.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use super::files::Files;
use super::journal_writer::{JournalGuard, first_batch, resize_change};
use super::plan::{Plan, plan};
use super::space::{Demand, disk_is_full};
use super::upkeep::with_journal;
use crate::cache::LimitChange;
use crate::persist::journal::Change;
use crate::store::data::{
    Caller, Dataset, Executed, KeyFilter, Live, Logged, Op, Outcomes, apply_planned, run,
};
use crate::store::error::StoreError;

const HELD_OFF_RETRY: Duration = Duration::from_millis(5);

/// If the journal cannot be written, the writes fail and the reads among them still run. If
/// one of `callers` has left by the time that the journal is free, nothing runs.
pub(crate) fn commit(files: &Files, ops: &mut [Op], callers: &[Caller]) -> Executed {
    let live = &files.live;
    let demand = {
        let dataset = live.borrow_dataset();
        let mut tally = dataset.traffic.tally();
        ops.iter().for_each(|op| tally.note(op.key(), op.is_write(), || dataset.would_hit(op)));
        let weight = |key: &str| dataset.peek(key).map_or(0, |it| it.record.weight() as usize);
        let mut demand = Demand::of(ops, weight);
        if dataset.has_tags() {
            // A counter is journalled with its tags.
            let counters = ops.iter().filter(|op| matches!(op, Op::Increment { .. }));
            demand.bytes += counters.map(|op| weight(op.key()) as u64).sum::<u64>();
        }
        demand
    };
    let mut outcomes = Vec::with_capacity(ops.len());
    let written = with_journal(files, demand, |journal, space| {
        if callers.iter().any(|caller| caller.check().is_err()) {
            return Ok(Err(StoreError::Abandoned));
        }
        if let Err(refusal) = live.factory.let_in(&mut ops[outcomes.len()..]) {
            return Ok(Err(refusal));
        }
        // Taken under the journal's lock, so that no restore replaces it meanwhile.
        let dataset = live.borrow_dataset();
        live.prepare(&dataset, ops);
        while let Some(admitted) = ops[outcomes.len()..].iter().position(|op| !space.admits(op)) {
            write_ahead(journal, live, &ops[..outcomes.len() + admitted], &mut outcomes)?;
            files.health.note_refusal(&disk_is_full());
            outcomes.push(Err(StoreError::journal(disk_is_full())));
        }
        write_ahead(journal, live, ops, &mut outcomes).map(Ok)
    });
    let written = match written {
        Ok(Err(refusal)) if outcomes.is_empty() => return Err(refusal),
        // A part has run, and the rest has waited for space.
        Ok(Err(_)) => Err(StoreError::journal(disk_is_full())),
        written => written.flatten(),
    };
    if let Err(error) = written {
        // The reads change the order, so they must not run during a freeze either.
        let _journal = files.journal.lock();
        if let Err(closed) =
            live.gate.check_open().and(live.factory.check_takes(&ops[outcomes.len()..]))
        {
            if outcomes.is_empty() {
                return Err(closed);
            }
            outcomes.resize_with(ops.len(), || Err(closed.clone()));
        }
        let dataset = live.borrow_dataset();
        live.prepare(&dataset, &ops[outcomes.len()..]);
        let mut logger = live.logger(&dataset);
        for (op, hash) in dataset.with_hashes(&ops[outcomes.len()..]) {
            let run =
                || Some(if op.is_write() { Err(error.clone()) } else { run(&dataset, op, hash) });
            outcomes.extend(match &mut logger {
                Some(logger) => logger.run(op, hash, run),
                None => run(),
            });
        }
    }
    Ok(outcomes)
}

/// Returns how many entries were removed.
pub(crate) fn commit_clear(
    files: &Files,
    filter: &KeyFilter,
    caller: &Caller,
) -> Result<usize, StoreError> {
    while files.live.borrow_dataset().clears.are_held_off.load(Relaxed) {
        caller.check()?;
        std::thread::sleep(HELD_OFF_RETRY);
    }
    let (dataset, clear) = commit_one(files, caller, |journal, dataset| {
        let filter = files.live.factory.narrow(filter, caller);
        let (slot_count, slots) =
            filter.slots.clone().map_or((0, Vec::new()), |(count, slots)| (count.get(), slots));
        let change = Change::Clear { prefix: &filter.prefix, slot_count, slots };
        journal.append_one(&change)?;
        let _pause = files.live.gate.pause();
        files.live.factory.log_wide_change(&Logged::Change(change));
        Ok(dataset.begin_clear(filter))
    })?;
    Ok(dataset.finish_clear(&clear))
}

/// Returns how many entries were evicted.
pub(crate) fn commit_resize(
    files: &Files,
    change: LimitChange,
    caller: &Caller,
) -> Result<usize, StoreError> {
    change.check()?;
    let (dataset, ()) = commit_one(files, caller, |journal, dataset| {
        let resize = resize_change(dataset.target_limits().changed(change));
        journal.append_one(&resize)?;
        // Held meanwhile, so that each put is logged under the limits that it had to fit.
        let mut log = files.live.factory.append_to_log();
        log.iter_mut().for_each(|log| log.change(&Logged::Change(resize.clone()), None, 0));
        dataset.cache.raw().set_target_limits(change);
        files.live.factory.note_resize(change);
        Ok(())
    })?;
    // Evictions need no place in the journal's order, so writes go on during a large shrink.
    dataset.finish_removals();
    Ok(dataset.cache.raw().shrink_to_target())
}

/// For a change to the whole cache. Returns the dataset that it was made to.
fn commit_one<T>(
    files: &Files,
    caller: &Caller,
    mut change: impl FnMut(&mut JournalGuard<'_>, &Dataset) -> io::Result<T>,
) -> Result<(Arc<Dataset>, T), StoreError> {
    with_journal(files, Demand::default(), |journal, _| {
        let dataset = files.live.dataset();
        match files.live.factory.check_takes_from(caller) {
            Ok(()) => change(journal, &dataset).map(|changed| Ok((dataset, changed))),
            Err(refusal) => Ok(Err(refusal)),
        }
    })?
}

/// Runs the operations that have no outcome yet. After an error, some still have none.
fn write_ahead(
    journal: &mut JournalGuard<'_>,
    live: &Live,
    ops: &[Op],
    outcomes: &mut Outcomes,
) -> io::Result<()> {
    let (dataset, mut max_guesses) = (&**live.borrow_dataset(), usize::MAX);
    while outcomes.len() < ops.len() {
        let rest = &ops[outcomes.len()..];
        let Plan { steps, batch } = plan(dataset, rest, max_guesses);
        let appended = batch.len();
        if batch.has_tags {
            journal.segments.allow_tags(|| first_batch(dataset))?;
        }
        journal.append(batch)?;
        // A wrong guess costs a sync. After one, guess again only if each append syncs anyway.
        if journal.syncs_each_append() {
            max_guesses = max_guesses.saturating_mul(2).max(1);
        }
        let mut logger = live.logger(dataset);
        for ((op, hash), step) in dataset.with_hashes(&rest[..steps.len()]).zip(steps) {
            let apply = || match step.decision {
                Some(decision) => apply_planned(dataset, op, hash, decision),
                None => Some(run(dataset, op, hash)),
            };
            let outcome = match &mut logger {
                Some(logger) => logger.run(op, hash, apply),
                None => apply(),
            };
            let Some(outcome) = outcome else {
                drop(logger);
                journal.take_back((appended - step.starts_at) as u64)?;
                max_guesses = 0;
                break;
            };
            outcomes.push(outcome);
        }
    }
    Ok(())
}
