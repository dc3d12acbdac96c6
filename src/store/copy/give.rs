//! Giving the cache to another server.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Result, bail};

use super::feed::{CopyTarget, feed};
use crate::cache::ClockReading;
use crate::store::durability::{Files, FilesState, Freeze, Saving, find_loss};

/// While a save is under way, a round is sent this often.
const SAVE_WAIT: Duration = Duration::from_millis(50);

/// A store whose copy has been sent everything. Nothing runs and no file changes until this is
/// dropped, and then the store serves on, unless it has been closed.
pub(crate) struct Standstill<'a> {
    freeze: Freeze<'a>,
    saving: Saving<'a>,
}

impl<'a> Standstill<'a> {
    /// Sends the cache. `now` turns its deadlines into dates. Only one may run at a time.
    pub fn reach(files: &'a Files, target: impl CopyTarget, now: ClockReading) -> Result<Self> {
        let mut saving = None;
        let lock_saves = || {
            saving = saving.take().or_else(|| Saving::try_lock_for(files, SAVE_WAIT));
            saving.is_some()
        };
        let mut freeze = feed(files, target, now, lock_saves)?.freeze;
        files.live.gate.check_open()?;
        files.directory.look_again();
        if let Some(loss) = find_loss(files, &mut freeze.journal.segments)? {
            bail!("{loss}; try again once the cache has been saved");
        }
        Ok(Self { freeze, saving: saving.expect("the last round waits for the lock") })
    }

    /// With a descriptor of the directory that carries its lock.
    pub fn files(&mut self) -> io::Result<(FilesState, OwnedFd)> {
        let files = self.saving.files;
        let state = FilesState {
            snapshot: files.directory.base(),
            end: self.freeze.journal.segments.synced_end()?,
            journal_bytes: files.journal.bytes(),
            is_journalled: files.hold_every_change(),
            damaged_segments: self.saving.state.damaged_segments.clone(),
        };
        Ok((state, files.directory.share_lock()?))
    }

    /// Refuses all operations and saves from now on. Returns the saves' lock: hold it to write in
    /// the directory, so that [`Files::release`] waits.
    pub fn close(mut self) -> Saving<'a> {
        self.freeze.pause.close();
        self.freeze.journal.segments.abandon("another server has taken over");
        self.saving
    }
}
