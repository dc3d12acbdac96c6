//! Keeping the journal able to take writes: making room on the disk, and saving afresh when the
//! files no longer hold what was acknowledged. Writes wait for both.

use std::io;

use arc_swap::ArcSwap;

use super::journal_writer::{JournalGuard, JournalWriter};
use super::snapshots::{SaveGuard, Snapshots};
use super::space::{Budget, Demand, Room};
use crate::persist::disk::is_out_of_space;
use crate::store::data::{Dataset, Gate};
use crate::store::error::StoreError;

pub(crate) struct Upkeep<'a> {
    pub dataset: &'a ArcSwap<Dataset>,
    pub journal: &'a JournalWriter,
    pub snapshots: &'a Snapshots,
    pub gate: &'a Gate,
}

impl<'a> Upkeep<'a> {
    /// Fails once the store is closed, since the files may then be another server's.
    pub fn lock_saves(&self) -> Result<SaveGuard<'a>, StoreError> {
        let saving = self.snapshots.lock();
        self.gate.check_open().map(|()| saving)
    }

    /// Runs `change`, which appends `demand`, under the journal's lock and with the files known
    /// to be whole. It is run again if it fails for lack of space and some can be freed.
    pub fn write<T>(
        &self,
        demand: Demand,
        mut change: impl FnMut(&mut JournalGuard<'_>, Room) -> io::Result<T>,
    ) -> Result<T, StoreError> {
        let mut is_first_try = true;
        loop {
            let room = self.make_room(demand);
            let result = self.lock_whole_journal().and_then(|mut journal| {
                let done = change(&mut journal, room)?;
                if journal.has_appended() && room == Room::All {
                    self.journal.health.note_success();
                }
                Ok(done)
            });
            let error = match result {
                Ok(done) => return Ok(done),
                Err(error) => error,
            };
            self.gate.check_open()?;
            self.journal.recheck_space();
            // The lock waits for a save, which may have had the space for a while.
            let may_succeed =
                is_out_of_space(&error) && (self.lock_saves()?.retire_oldest(None) || is_first_try);
            if !may_succeed {
                self.journal.health.note_refusal(&error);
                return Err(StoreError::journal(error));
            }
            is_first_try = false;
        }
    }

    fn lock_whole_journal(&self) -> io::Result<JournalGuard<'_>> {
        let lock = || {
            let journal = self.journal.lock();
            self.gate.check_open().map(|()| journal).map_err(io::Error::other)
        };
        let mut journal = lock()?;
        if !self.journal.is_on() || journal.verify_files(&self.dataset.load())?.is_none() {
            return Ok(journal);
        }
        drop(journal);
        self.mend(&mut self.lock_saves().map_err(io::Error::other)?)?;
        let mut journal = lock()?;
        journal
            .verify_files(&self.dataset.load())?
            .map_or(Ok(journal), |loss| Err(io::Error::other(loss)))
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
    pub fn make_room(&self, demand: Demand) -> Room {
        if !self.journal.is_on() || self.journal.allowance() > demand.bytes {
            return Room::All;
        }
        let mut budget = self.budget(demand);
        if (budget.calls_for_save() || budget.calls_for_retiring())
            && let Ok(mut saving) = self.lock_saves()
        {
            if self.budget(demand).calls_for_save() {
                // A failure is logged.
                let _ = saving.save_unless_paused(&self.dataset.load_full(), self.journal);
            }
            while self.budget(demand).calls_for_retiring() && saving.retire_oldest(None) {}
            budget = self.budget(demand);
        }
        self.journal.set_allowance(budget.allowance());
        budget.room()
    }

    fn budget(&self, demand: Demand) -> Budget {
        let space = self.snapshots.directory().space();
        let (free, reclaimable) = space.map_or((u64::MAX, 0), |it| (it.free, it.reclaimable));
        Budget {
            free,
            obtainable: free.saturating_add(reclaimable),
            demand,
            next_snapshot: self.dataset.load().snapshot_size(),
            last_snapshot: self.snapshots.last_size(),
            journal: self.journal.status().bytes,
        }
    }
}
