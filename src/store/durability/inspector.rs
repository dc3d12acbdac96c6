//! Noticing that another program has deleted, changed or added files, or that a sync has failed.

use std::io;
use std::sync::atomic::Ordering::Relaxed;

use tracing::{error, warn};

use super::files::Files;
use super::journal_writer::first_batch;
use crate::persist::disk::{Finding, NumberedFile};
use crate::persist::journal::Journal;
use crate::store::options::JournalMode;

/// Returns why a restart would not find all that it should, if it would not.
pub(crate) fn find_loss(files: &Files, journal: &mut Journal) -> io::Result<Option<String>> {
    match files.directory.check()? {
        Finding::Broken(loss) => return Ok(Some(loss)),
        Finding::CopiedIn(snapshot) => pass_over(files, &snapshot, journal)?,
        Finding::Intact => {}
    }
    journal.loss()
}

/// As [`find_loss`], but looks at every file. After a loss, all changes are refused until
/// the next snapshot. The caller holds the saves' lock.
pub(crate) fn abandon_if_broken(files: &Files) -> io::Result<Option<String>> {
    let mut journal = files.journal.lock();
    files.directory.look_again();
    let Some(loss) = find_loss(files, &mut journal.segments)? else { return Ok(None) };
    if !journal.segments.is_abandoned() && !files.health.has_told_of_loss.swap(true, Relaxed) {
        error!("{loss}, so a restart would lose data; saving the whole cache again");
    }
    let failed = |error: io::Error| io::Error::new(error.kind(), format!("{loss}: {error}"));
    files.directory.reclaim_path().map_err(failed)?;
    journal.segments.abandon(&loss);
    Ok(Some(loss))
}

/// Goes on in a segment above the snapshot, which shows a restart that it is not part of the
/// history. A save would too, but then `warmcache restore` would take that for the newest.
fn pass_over(files: &Files, snapshot: &NumberedFile, journal: &mut Journal) -> io::Result<()> {
    if journal.end().is_some_and(|end| end.sequence < snapshot.sequence)
        && journal.loss()?.is_none()
    {
        journal.rotate(first_batch(&files.live.dataset()))?;
    }
    if files.health.told_of_copy.swap(snapshot.sequence, Relaxed) != snapshot.sequence {
        let otherwise = match files.options().journal {
            JournalMode::Off => "so does a restart, if a crash comes before the next save",
            _ => "a restart does not",
        };
        let name = &snapshot.file.name;
        warn!(name, "a snapshot was copied in: `warmcache restore {name}` takes it; {otherwise}");
    }
    Ok(())
}
