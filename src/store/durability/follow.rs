//! A standby's side of the log: each batch is journalled and then applied, as a caller's writes are.
//! So the files are ready on the day that it takes over. A shard takes slots in the same way.

use super::files::Files;
use super::journal_writer::first_batch;
use super::space::{Demand, SpaceFor, disk_is_full};
use super::upkeep::with_journal;
use crate::cache::{ClockReading, UnixNanos};
use crate::persist::journal::{Batch, Change};
use crate::store::data::{Logged, follow_log};
use crate::store::error::StoreError;

/// `dates` pairs this node's clock with the log's.
pub(crate) fn commit_logged(
    files: &Files,
    entries: &[Logged<'_>],
    dates: ClockReading,
) -> Result<(), StoreError> {
    commit(files, entries, dates, false)
}

/// For entries from another shard, which go on to this node's standby. `dates` are its own log's.
pub(crate) fn commit_taken(
    files: &Files,
    entries: &[Logged<'_>],
    dates: ClockReading,
) -> Result<(), StoreError> {
    commit(files, entries, dates, true)
}

fn commit(
    files: &Files,
    entries: &[Logged<'_>],
    dates: ClockReading,
    passes_on: bool,
) -> Result<(), StoreError> {
    let now = files.options().clock.reading();
    let mut batch = files.journal.is_on().then(|| Batch::new(now.wall));
    if let Some(batch) = &mut batch {
        for entry in entries {
            let Logged::Change(change) = entry else { continue };
            let mut change = change.clone();
            if let Change::Put { expires_at: Some(date), .. }
            | Change::SetTtl { expires_at: Some(date), .. }
            | Change::Tagged { expires_at: Some(date), .. } = &mut change
            {
                let deadline = dates.to_deadline(Some(UnixNanos(*date)));
                *date = deadline.and_then(|it| now.to_wall(it)).unwrap_or(now.wall).0;
            }
            batch.push(&change);
        }
    }
    let batch = batch.filter(|batch| batch.len() > 0);
    let demand = Demand { bytes: batch.as_ref().map_or(0, Batch::len) as u64, removal_bytes: 0 };
    with_journal(files, demand, |journal, space| {
        // A node that has stopped being the primary may have begun a copy from the next.
        if passes_on && let Err(refusal) = files.live.factory.check_takes(&[]) {
            return Ok(Err(refusal));
        }
        if let Some(batch) = &batch {
            if space < SpaceFor::All {
                return Err(disk_is_full());
            }
            if batch.has_tags {
                journal.segments.allow_tags(|| first_batch(&files.live.dataset()))?;
            }
            journal.append(batch.clone())?;
        }
        follow_log(&files.live, entries, dates, passes_on);
        Ok(Ok(()))
    })?
}
