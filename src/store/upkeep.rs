//! Keeping the journal able to take writes: making room on the disk, and saving afresh when the
//! files no longer hold what was acknowledged. Writes wait for both.

use std::io;

use arc_swap::ArcSwap;

use super::dataset::Dataset;
use super::error::StoreError;
use super::journal_writer::{JournalGuard, JournalWriter};
use super::room::{Budget, Room};
use super::snapshots::{SaveGuard, Snapshots};
use crate::persist::disk::is_out_of_space;

pub(super) struct Upkeep<'a> {
    pub dataset: &'a ArcSwap<Dataset>,
    pub journal: &'a JournalWriter,
    pub snapshots: &'a Snapshots,
}

impl Upkeep<'_> {
    /// Runs `change`, which appends about `bytes`, under the journal's lock and with the files known
    /// to be whole. It is run again if it fails for lack of space and some can be freed.
    pub fn write<T>(
        &self,
        bytes: u64,
        mut change: impl FnMut(&mut JournalGuard<'_>, Room) -> io::Result<T>,
    ) -> Result<T, StoreError> {
        let mut is_first_try = true;
        loop {
            let room = self.make_room(bytes);
            let result = self.lock_whole_journal().and_then(|mut journal| {
                let done = change(&mut journal, room)?;
                if journal.has_appended() && room == Room::All {
                    self.journal.note_success();
                }
                Ok(done)
            });
            let error = match result {
                Ok(done) => return Ok(done),
                Err(error) => error,
            };
            self.journal.allow(0);
            // The lock waits for a save, which may have had the space for a while.
            let may_succeed = is_out_of_space(&error)
                && (self.snapshots.lock().retire_oldest(None) || is_first_try);
            if !may_succeed {
                self.journal.note_refusal(&error);
                return Err(StoreError::journal(error));
            }
            is_first_try = false;
        }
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
        saving.save_unless_paused(&dataset, self.journal).map_err(|error| {
            io::Error::new(error.kind(), format!("{loss}, and a save failed: {error}"))
        })
    }

    /// Saves while a snapshot still fits, and removes older files if the journal needs their space.
    pub fn make_room(&self, incoming: u64) -> Room {
        if !self.journal.is_on() || self.journal.is_allowed(incoming) {
            return Room::All;
        }
        let mut budget = self.budget(incoming);
        if budget.calls_for_save() || budget.room() < Room::All {
            let mut saving = self.snapshots.lock();
            if self.budget(incoming).calls_for_save() {
                // A failure is logged.
                let _ = saving.save_unless_paused(&self.dataset.load_full(), self.journal);
            }
            while self.budget(incoming).room() < Room::All && saving.retire_oldest(None) {}
            budget = self.budget(incoming);
        }
        self.journal.allow(budget.allowance());
        budget.room()
    }

    fn budget(&self, incoming: u64) -> Budget {
        let space = self.snapshots.directory().space();
        let (free, reclaimable) = space.map_or((u64::MAX, 0), |it| (it.free, it.reclaimable));
        Budget {
            free,
            for_snapshot: free.saturating_add(reclaimable),
            incoming,
            next_snapshot: self.dataset.load().snapshot_size(),
            history: self.snapshots.last_size() + self.journal.status().bytes,
        }
    }
}
