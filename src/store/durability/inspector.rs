//! Noticing that another program has deleted, changed or added files, or that a sync has failed.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use tracing::{error, warn};

use super::journal_writer::{JournalGuard, first_batch};
use crate::persist::disk::{Directory, Finding, NumberedFile};
use crate::store::data::Live;
use crate::store::options::JournalMode;

pub(crate) struct Inspector {
    directory: Arc<Directory>,
    live: Arc<Live>,
    /// The log tells of one loss between saves, and of each copied snapshot once.
    has_told_of_loss: AtomicBool,
    told_of_copy: AtomicU64,
}

impl Inspector {
    pub fn new(directory: Arc<Directory>, live: Arc<Live>) -> Self {
        Self { directory, live, has_told_of_loss: false.into(), told_of_copy: 0.into() }
    }

    /// Returns why a restart would not find all that it should, if it would not.
    pub fn find_loss(&self, journal: &mut JournalGuard<'_>) -> io::Result<Option<String>> {
        match self.directory.check()? {
            Finding::Broken(loss) => return Ok(Some(loss)),
            Finding::CopiedIn(snapshot) => self.pass_over(&snapshot, journal)?,
            Finding::Intact => {}
        }
        journal.segments.loss()
    }

    /// As [`Self::find_loss`], but looks at every file. After a loss, all changes are refused until
    /// the next snapshot. The caller holds the saves' lock.
    pub fn abandon_if_broken(&self, journal: &mut JournalGuard<'_>) -> io::Result<Option<String>> {
        self.directory.look_again();
        let Some(loss) = self.find_loss(journal)? else { return Ok(None) };
        if !journal.segments.is_abandoned() && !self.has_told_of_loss.swap(true, Relaxed) {
            error!("{loss}, so a restart would lose data; saving the whole cache again");
        }
        let failed = |error: io::Error| io::Error::new(error.kind(), format!("{loss}: {error}"));
        self.directory.reclaim_path().map_err(failed)?;
        journal.segments.abandon(&loss);
        Ok(Some(loss))
    }

    pub fn note_saved(&self) {
        self.has_told_of_loss.store(false, Relaxed);
    }

    /// Goes on in a segment above the snapshot, which shows a restart that it is not part of the
    /// history. A save would too, but then `warmcache restore` would take that for the newest.
    fn pass_over(&self, snapshot: &NumberedFile, journal: &mut JournalGuard<'_>) -> io::Result<()> {
        let segments = &mut journal.segments;
        if segments.end().is_some_and(|end| end.sequence < snapshot.sequence)
            && segments.loss()?.is_none()
        {
            segments.rotate(first_batch(&self.live.dataset()))?;
        }
        if self.told_of_copy.swap(snapshot.sequence, Relaxed) != snapshot.sequence {
            let otherwise = match self.live.factory.options.journal {
                JournalMode::Off => "so does a restart, if a crash comes before the next save",
                _ => "a restart does not",
            };
            let name = &snapshot.file.name;
            warn!(
                name,
                "a snapshot was copied in: `warmcache restore {name}` takes it; {otherwise}"
            );
        }
        Ok(())
    }
}
