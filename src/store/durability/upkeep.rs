//! Keeping the journal able to take writes: making room on the disk, and saving afresh when the
//! files no longer hold what was acknowledged. Writes wait for both.

use std::io;
use std::time::Duration;

use super::files::Files;
use super::inspector::find_loss;
use super::journal_writer::JournalGuard;
use super::save::Saving;
use super::space::{Demand, DiskSpace, SpaceFor, disk_is_full, is_in_reserve};
use crate::persist::disk::{is_full, is_out_of_space};
use crate::store::error::StoreError;

/// Runs `change`, which appends `demand`, under the journal's lock and with the files known to be
/// whole. It is run again if it fails for lack of space and some can be freed.
pub(crate) fn with_journal<T>(
    files: &Files,
    demand: Demand,
    mut change: impl FnMut(&mut JournalGuard<'_>, SpaceFor) -> io::Result<T>,
) -> Result<T, StoreError> {
    let mut is_first_try = true;
    loop {
        let space = make_room(files, demand);
        let result = lock_whole_journal(files).and_then(|mut journal| {
            let done = change(&mut journal, space)?;
            files.allowance.spend(journal.appended);
            if journal.appended > 0 && space == SpaceFor::All {
                files.health.note_success();
            }
            Ok(done)
        });
        let error = match result {
            Ok(done) => return Ok(done),
            Err(error) => error,
        };
        files.live.gate.check_open()?;
        files.allowance.set(0);
        // A save that was under way may have taken the space, and have given it back by now.
        let may_succeed =
            is_out_of_space(&error) && (Saving::lock(files)?.retire_oldest(None) || is_first_try);
        if !may_succeed {
            files.health.note_refusal(&error);
            return Err(StoreError::journal(error));
        }
        is_first_try = false;
    }
}

/// Makes the journal's first segment. On a full disk, that is left to the first write.
pub(crate) fn start_journal(files: &Files, journal: &mut JournalGuard<'_>) -> io::Result<()> {
    let is_tight = files.free_for_journal().is_some_and(is_in_reserve);
    match if is_tight { Err(disk_is_full()) } else { journal.segments.start() } {
        Err(error) if is_full(&error) => files.health.note_refusal(&error),
        started => started?,
    }
    Ok(())
}

/// Whether [`check_files`] may have anything to do. It waits for no save.
pub(crate) fn files_need_check(files: &Files) -> bool {
    let Some(_saving) = Saving::try_lock_for(files, Duration::ZERO) else { return false };
    if files.live.gate.check_open().is_err() {
        return false;
    }
    let _in_log = files.options().span.enter();
    files.directory.look_again();
    if !matches!(find_loss(files, &mut files.journal.lock().segments), Ok(None)) {
        return true;
    }
    // A save reports what is wrong with the disk.
    let _ = files.directory.keep_settings();
    files.allowance.set(0);
    files.journal.is_on() && {
        let disk = measure(files, Demand::default());
        disk.calls_for_save() || disk.calls_for_retiring()
    }
}

/// Saves if the files no longer hold what they should, or if the disk is filling up. Each journalled
/// write does so too.
pub(crate) fn check_files(files: &Files) -> Result<(), StoreError> {
    let mut saving = Saving::lock(files)?;
    if let Err(error) = saving.mend() {
        // If it did not get as far as a save, this fails too, and puts the cause on record.
        let _ = saving.save_unless_paused();
        return Err(StoreError::journal(error));
    }
    drop(saving);
    files.allowance.set(0);
    make_room(files, Demand::default());
    Ok(())
}

fn lock_whole_journal(files: &Files) -> io::Result<JournalGuard<'_>> {
    let lock = || {
        let journal = files.journal.lock();
        files.live.gate.check_open().map(|()| journal).map_err(io::Error::other)
    };
    let mut journal = lock()?;
    if !files.journal.is_on() || find_loss(files, &mut journal.segments)?.is_none() {
        return Ok(journal);
    }
    drop(journal);
    Saving::lock(files).map_err(io::Error::other)?.mend()?;
    let mut journal = lock()?;
    find_loss(files, &mut journal.segments)?.map_or(Ok(journal), |loss| Err(io::Error::other(loss)))
}

/// Saves while a snapshot still fits, and removes older files if the journal needs their space.
fn make_room(files: &Files, demand: Demand) -> SpaceFor {
    if !files.journal.is_on() || files.allowance.get() > demand.bytes {
        return SpaceFor::All;
    }
    let mut disk = measure(files, demand);
    if (disk.calls_for_save() || disk.calls_for_retiring())
        && let Ok(mut saving) = Saving::lock(files)
    {
        if measure(files, demand).calls_for_save() {
            // A failure is logged.
            let _ = saving.save_unless_paused();
        }
        while measure(files, demand).calls_for_retiring() && saving.retire_oldest(None) {}
        disk = measure(files, demand);
    }
    files.allowance.set(disk.allowance());
    disk.space_for()
}

fn measure(files: &Files, demand: Demand) -> DiskSpace {
    let (budget, mut charge) = (&files.options().budgets.files, files.charge.lock());
    let of_other_caches = budget.used().saturating_sub(charge.amount());
    let space = files.directory.space(budget.limit().saturating_sub(of_other_caches));
    charge.resize(space.as_ref().map_or(0, |it| it.used));
    drop(charge);
    let (free, reclaimable) = space.map_or((u64::MAX, 0), |it| (it.free, it.reclaimable));
    DiskSpace {
        free,
        obtainable: free.saturating_add(reclaimable),
        demand,
        next_snapshot: files.live.dataset().snapshot_size(),
        last_snapshot: files.snapshots.last_size(),
        journal: files.journal.bytes(),
    }
}
