//! Keeping the journal able to take writes: saving afresh when the files no longer hold what was
//! acknowledged.

use std::io;

use arc_swap::ArcSwap;

use super::dataset::Dataset;
use super::error::StoreError;
use super::journal_writer::{JournalGuard, JournalWriter};
use super::snapshots::{SaveGuard, Snapshots};

pub(super) struct Upkeep<'a> {
    pub dataset: &'a ArcSwap<Dataset>,
    pub journal: &'a JournalWriter,
    pub snapshots: &'a Snapshots,
}

impl Upkeep<'_> {
    /// Runs `change` under the journal's lock, once the files are known to be whole.
    pub fn write<T>(
        &self,
        mut change: impl FnMut(&mut JournalGuard<'_>) -> io::Result<T>,
    ) -> Result<T, StoreError> {
        let result = self.lock_whole_journal().and_then(|mut journal| {
            let done = change(&mut journal)?;
            if journal.has_appended() {
                self.journal.note_success();
            }
            Ok(done)
        });
        result.inspect_err(|error| self.journal.note_refusal(error)).map_err(StoreError::journal)
    }

    fn lock_whole_journal(&self) -> io::Result<JournalGuard<'_>> {
        let mut journal = self.journal.lock();
        if !self.journal.is_on() || journal.check(&self.dataset.load())?.is_none() {
            return Ok(journal);
        }
        drop(journal);
        self.mend(&mut self.snapshots.lock())?;
        let mut journal = self.journal.lock();
        journal.check(&self.dataset.load())?.map_or(Ok(journal), |loss| Err(io::Error::other(loss)))
    }

    /// If a restart would not find all that it should, saves a snapshot that needs no other file.
    pub fn mend(&self, saving: &mut SaveGuard<'_>) -> io::Result<()> {
        let dataset = self.dataset.load_full();
        let Some(loss) = self.journal.abandon_if_broken(&dataset)? else { return Ok(()) };
        let saved = saving.save_unless_paused(&dataset, self.journal);
        saved.map_err(|error| io::Error::new(error.io_kind(), format!("{loss}, and {error}")))
    }
}
