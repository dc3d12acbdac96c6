//! Giving the cache to another server.

use std::io;
use std::os::fd::OwnedFd;
use std::time::Duration;

use anyhow::{Context, Result, bail};

use super::feed::{CopyTarget, feed};
use crate::cache::ClockReading;
use crate::store::data::ChangeLog;
use crate::store::durability::{Files, FilesState, Freeze, Saving, find_loss};

/// While a save is under way, a round is sent this often.
const SAVE_WAIT: Duration = Duration::from_millis(50);

/// A store whose copy has been sent everything. Nothing runs and no file changes until this is
/// dropped, and then the store serves on, unless it has been closed.
pub(crate) struct Standstill<'a> {
    freeze: Freeze<'a>,
    saving: Saving<'a>,
}

/// Sends the caches to a standby, and makes `log` go on from there. Returns the number of the last
/// batch that the copy stands for. Only one copy may run at a time.
pub(crate) fn copy_and_attach(
    all: &[&Files],
    target: &mut impl CopyTarget,
    log: &ChangeLog,
    may_attach: impl FnOnce(&dyn Fn() -> Option<u64>) -> Option<u64>,
) -> Result<u64> {
    let _frozen = feed(all, target, log.date(), || true)?;
    may_attach(&|| log.attach()).context("the primary wants no standby at present")
}

impl<'a> Standstill<'a> {
    /// Sends the caches, and gives one for each. `now` turns their deadlines into dates. Only one
    /// may run at a time.
    pub fn reach(
        all: &[&'a Files],
        target: &mut impl CopyTarget,
        now: ClockReading,
    ) -> Result<Vec<Self>> {
        let mut savings = Vec::new();
        let lock_saves = || {
            let unlocked = all[savings.len()..].iter();
            savings.extend(unlocked.map_while(|files| Saving::try_lock_for(files, SAVE_WAIT)));
            savings.len() == all.len()
        };
        let fed = feed(all, target, now, lock_saves)?;
        fed.into_iter().zip(savings).map(|(fed, saving)| Self::check(fed.freeze, saving)).collect()
    }

    fn check(mut freeze: Freeze<'a>, saving: Saving<'a>) -> Result<Self> {
        let files = saving.files;
        files.live.gate.check_open()?;
        files.directory.look_again();
        if let Some(loss) = find_loss(files, &mut freeze.journal.segments)? {
            bail!("{loss}; try again once the cache has been saved");
        }
        Ok(Self { freeze, saving })
    }

    /// With descriptors that carry the directory's locks. That of the directory itself is last,
    /// which is where a release that has no lock file looks for it.
    pub fn files(&mut self) -> io::Result<(FilesState, Vec<OwnedFd>)> {
        let files = self.saving.files;
        let state = FilesState {
            snapshot: files.directory.base(),
            end: self.freeze.journal.segments.synced_end()?,
            journal_bytes: files.journal.bytes(),
            is_journalled: files.hold_every_change(),
            damaged_segments: self.saving.state.damaged_segments.clone(),
        };
        let lock_file = files.directory.share_lock_file()?;
        Ok((state, lock_file.into_iter().chain([files.directory.share_lock()?]).collect()))
    }

    /// Refuses all operations and saves from now on. Returns the saves' lock: hold it to write in
    /// the directory, so that [`Files::release`] waits.
    pub fn close(mut self) -> Saving<'a> {
        self.freeze.pause.close();
        self.freeze.journal.segments.abandon("another server has taken over");
        self.saving
    }
}
