//! Writing a snapshot, and removing the files that it supersedes.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use parking_lot::MutexGuard;
use tracing::span::Entered;
use tracing::{error, info, warn};

use super::files::Files;
use super::inspector::abandon_if_broken;
use super::journal_writer::SnapshotStart;
use super::snapshots::{SaveState, SaveStatus, SnapshotInfo};
use super::space::{disk_is_full, is_in_reserve};
use crate::persist::disk::{Draft, FileKind, is_out_of_space};
use crate::persist::into_io;
use crate::persist::snapshot::{Header, Writer, encode_start};
use crate::store::error::StoreError;

/// Each refused write could try a save, so after one fails they rest for at least this long.
const MIN_PAUSE: Duration = Duration::from_secs(1);

/// The saves' lock. It is held for a whole save or restore, so that they never overlap.
pub(crate) struct Saving<'a> {
    pub files: &'a Files,
    pub state: MutexGuard<'a, SaveState>,
    _in_log: Option<Entered<'a>>,
}

impl<'a> Saving<'a> {
    /// Fails once the store is closed, since the files may then be another server's.
    pub fn lock(files: &'a Files) -> Result<Self, StoreError> {
        let state = files.snapshots.state.lock();
        files.live.gate.check_open().map(|()| Self {
            files,
            state,
            _in_log: Some(files.options().span.enter()),
        })
    }

    /// It does not name its cache in the log, since a thread may hold several.
    pub fn try_lock_for(files: &'a Files, wait: Duration) -> Option<Self> {
        Some(Self { files, state: files.snapshots.state.try_lock_for(wait)?, _in_log: None })
    }

    /// Logs and counts the result, whichever it is.
    pub fn save(&mut self) -> Result<SnapshotInfo, StoreError> {
        self.save_with(&write)
    }

    /// As [`Self::save`], but soon after one has failed it only repeats that error.
    pub fn save_unless_paused(&mut self) -> Result<(), Arc<io::Error>> {
        let clock = &self.files.options().clock;
        if self.state.failure.as_ref().is_none_or(|(_, until)| clock.has_passed(*until)) {
            let _ = self.save();
        }
        self.state.failure.as_ref().map_or(Ok(()), |(error, _)| Err(error.clone()))
    }

    /// If a restart would not find all that it should, saves a snapshot that needs no other file.
    pub fn mend(&mut self) -> io::Result<()> {
        let Some(loss) = abandon_if_broken(self.files)? else { return Ok(()) };
        self.save_unless_paused().map_err(|error| {
            io::Error::new(error.kind(), format!("{loss}, and a save failed: {error}"))
        })
    }

    /// As [`Self::save`], where `write` makes the file. It may be called several times.
    pub fn save_with(&mut self, write: Write<'_>) -> Result<SnapshotInfo, StoreError> {
        let (dataset, snapshots) = (self.files.live.dataset(), &self.files.snapshots);
        let (started, fingerprint) = (Instant::now(), dataset.cache.raw().fingerprint());
        let error = match self.write_with_retries(write) {
            Ok(snapshot) => {
                self.state.saved = Some(fingerprint);
                self.note_success(snapshot.clone(), started);
                return Ok(snapshot);
            }
            Err(error) => Arc::new(error),
        };
        let resume_at = dataset.clock().deadline(Some(MIN_PAUSE.max(4 * started.elapsed())));
        self.state.failure = Some((error.clone(), resume_at));
        let kept = match is_out_of_space(&error) {
            true => "the newest good snapshot is kept",
            false => "the earlier snapshots are kept",
        };
        let (error, mut status) = (StoreError::Save(error), SaveStatus::clone(&snapshots.status()));
        status.error = Some(error.to_string());
        status.failures += 1;
        error!("{error}; {kept}");
        snapshots.status.store(status.into());
        Err(error)
    }

    pub fn note_success(&mut self, snapshot: SnapshotInfo, started: Instant) {
        let mut status = SaveStatus::clone(&self.files.snapshots.status());
        let (SnapshotInfo { name, entries, size_bytes, .. }, took) = (&snapshot, started.elapsed());
        info!(name, entries, size_bytes, took_seconds = took.as_secs_f64(), "saved a snapshot");
        (status.last, status.error, status.last_duration) = (Some(snapshot), None, took);
        status.saves += 1;
        self.state.failure = None;
        if let Err(error) = self.retire_old_files() {
            warn!(%error, "cannot remove old snapshots; the next save tries again");
        }
        self.files.snapshots.status.store(status.into());
    }

    /// Repeats `attempt` for as long as it runs out of space and there is an older file to remove.
    pub fn retiring_for_space<T>(
        &self,
        spared: Option<&str>,
        mut attempt: impl FnMut() -> io::Result<T>,
    ) -> io::Result<T> {
        loop {
            match attempt() {
                Err(error) if is_out_of_space(&error) && self.retire_oldest(spared) => {}
                result => return result,
            }
        }
    }

    /// Returns whether it freed anything.
    pub fn retire_oldest(&self, spared: Option<&str>) -> bool {
        let retired = self.files.directory.retire_oldest(spared);
        match &retired {
            Ok(true) => warn!("short of disk space; removed old files ahead of --snapshot-keep"),
            Ok(false) => {}
            Err(error) => warn!(%error, "short of disk space, and old files cannot be removed"),
        }
        retired.unwrap_or(false)
    }

    fn write_with_retries(&self, write: Write<'_>) -> io::Result<SnapshotInfo> {
        let write = || check_space(self.files).and_then(|()| write(self.files));
        let attempt = || self.retiring_for_space(None, write);
        let find_loss = || self.retiring_for_space(None, || abandon_if_broken(self.files));
        let was_whole = find_loss()?.is_none();
        attempt().or_else(|error| {
            // The files broke during the save. For a final one, there is no later chance.
            let has_broken = was_whole && find_loss()?.is_some();
            if has_broken { attempt() } else { Err(error) }
        })
    }

    fn retire_old_files(&mut self) -> io::Result<()> {
        while let Some(name) = self.state.damaged_segments.pop() {
            let kept_as = self.files.directory.set_aside(&name)?;
            error!(name, kept_as, "set a damaged journal segment aside");
        }
        self.files.directory.retire(self.files.options().snapshot_keep)
    }
}

type Write<'a> = &'a dyn Fn(&Files) -> io::Result<SnapshotInfo>;

/// A save that cannot fit must not use up the journal's reserve for its new segment.
fn check_space(files: &Files) -> io::Result<()> {
    let least = *files.live.dataset().snapshot_size().start();
    let is_hopeless = |free| is_in_reserve(free) && free < least;
    if files.free_for_journal().is_some_and(is_hopeless) { Err(disk_is_full()) } else { Ok(()) }
}

fn write(files: &Files) -> io::Result<SnapshotInfo> {
    let dataset = files.live.dataset();
    let start = files.journal.begin_snapshot(&dataset)?;
    let mut draft = files.directory.draft(FileKind::Snapshot, start.sequence)?;
    let (captured, entries) = dataset.capture(dataset.own_room(), dataset.clock().reading());
    let header = Writer::begin(&mut draft, &captured, None, entries).map_err(into_io)?.header;
    if (header.entries, header.has_tags) != (captured.entries, captured.has_tags) {
        draft.overwrite(0, &encode_start(&header, None)?)?;
    }
    // The copy has some of the changes made during it. The journal must not lose the others.
    files.journal.sync()?;
    publish(files, start, draft, header)
}

/// For a draft that is up to date with a cache in which nothing is running. It is numbered only
/// now, which puts it above every segment that was written while it was made.
pub(crate) fn publish_caught_up(
    files: &Files,
    mut draft: Draft,
    header: Header,
) -> io::Result<SnapshotInfo> {
    let start = files.journal.begin_snapshot(&files.live.dataset())?;
    draft.name = FileKind::Snapshot.name(start.sequence);
    publish(files, start, draft, header)
}

fn publish(
    files: &Files,
    start: SnapshotStart,
    draft: Draft,
    header: Header,
) -> io::Result<SnapshotInfo> {
    let info = SnapshotInfo::new(&draft.name, draft.len(), Some(header));
    files.directory.publish(draft)?;
    files.health.has_told_of_loss.store(false, Relaxed);
    if files.is_behind.swap(false, Relaxed) {
        files.directory.mark_journalled();
    }
    files.journal.end_snapshot(start, &files.live.dataset());
    Ok(info)
}
