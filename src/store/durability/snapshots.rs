//! The snapshots in the data directory: saving, listing and finding them.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::{Duration, Instant, SystemTime};

use arc_swap::ArcSwap;
use parking_lot::{Mutex, MutexGuard};
use tracing::{error, info, warn};

use super::journal_writer::JournalWriter;
use crate::cache::{Fingerprint, Moment};
use crate::persist::disk::{Directory, FileInfo, FileKind, NumberedFile, is_out_of_space};
use crate::persist::snapshot::{Header, Writer, encode_start};
use crate::persist::{SnapshotError, into_io};
use crate::store::data::Dataset;
use crate::store::error::StoreError;

/// Each refused write could try a save, so after one fails they rest for at least this long.
const MIN_PAUSE: Duration = Duration::from_secs(1);

#[derive(Clone, Debug)]
pub(crate) struct SnapshotInfo {
    pub name: String,
    pub size_bytes: u64,
    /// These two are unknown if the header cannot be read.
    pub entries: Option<u64>,
    pub created_at: Option<SystemTime>,
}

impl SnapshotInfo {
    pub(in crate::store) fn new(name: &str, size_bytes: u64, header: Option<Header>) -> Self {
        let created_at = header.map(|header| header.created_at.into());
        Self { name: name.into(), size_bytes, entries: header.map(|it| it.entries), created_at }
    }
}

#[derive(Clone, Default)]
pub(crate) struct SaveStatus {
    pub last: Option<SnapshotInfo>,
    pub last_duration: Duration,
    /// Set while the latest save is a failed one.
    pub error: Option<String>,
    pub saves: u64,
    pub failures: u64,
}

pub(crate) struct SaveState {
    /// The dataset's fingerprint when it last matched the newest snapshot.
    pub saved: Option<Fingerprint>,
    /// Set aside only once a snapshot supersedes them. Until then they are the only sign that what
    /// came before them is out of date.
    pub damaged_segments: Vec<String>,
    /// Why the last save failed, and until when writes set off no other.
    pub failure: Option<(Arc<io::Error>, Moment)>,
}

pub(crate) struct Snapshots {
    directory: Arc<Directory>,
    keep: usize,
    state: Mutex<SaveState>,
    status: ArcSwap<SaveStatus>,
}

/// Held for a whole save or restore, so that they never overlap.
pub(crate) struct SaveGuard<'a> {
    snapshots: &'a Snapshots,
    state: MutexGuard<'a, SaveState>,
}

impl Snapshots {
    pub fn new(
        directory: Arc<Directory>,
        keep: usize,
        last: Option<SnapshotInfo>,
        state: SaveState,
    ) -> Self {
        let status = ArcSwap::from_pointee(SaveStatus { last, ..Default::default() });
        Self { directory, keep, state: Mutex::new(state), status }
    }

    pub fn status(&self) -> Arc<SaveStatus> {
        self.status.load_full()
    }

    pub fn last_size(&self) -> u64 {
        self.status.load().last.as_ref().map_or(0, |last| last.size_bytes)
    }

    pub fn directory(&self) -> &Directory {
        &self.directory
    }

    pub fn lock(&self) -> SaveGuard<'_> {
        SaveGuard { snapshots: self, state: self.state.lock() }
    }

    pub fn try_lock_for(&self, wait: Duration) -> Option<SaveGuard<'_>> {
        Some(SaveGuard { snapshots: self, state: self.state.try_lock_for(wait)? })
    }

    /// Newest first.
    pub fn list(&self) -> Result<Vec<SnapshotInfo>, StoreError> {
        let describe = |NumberedFile { file, .. }| match self.directory.snapshot_header(&file.name)
        {
            // A save has retired it since the listing.
            Err(SnapshotError::Io(error)) if error.kind() == io::ErrorKind::NotFound => None,
            header => Some(SnapshotInfo::new(&file.name, file.len, header.ok())),
        };
        Ok(self.files()?.into_iter().rev().filter_map(describe).collect())
    }

    /// Opens the named snapshot, or the newest if `name` is empty.
    pub fn open(&self, name: &str) -> Result<(FileInfo, Box<dyn Read>), StoreError> {
        let mut files = self.files()?.into_iter().map(|numbered| numbered.file);
        let file = match name {
            "" => files.next_back().ok_or(StoreError::NoSnapshots)?,
            name => files
                .find(|file| file.name == name)
                .ok_or_else(|| StoreError::NoSuchSnapshot(name.chars().take(100).collect()))?,
        };
        let source = self.directory.read(&file.name);
        let source = source.map_err(|error| StoreError::restore(&file.name, error.into()))?;
        Ok((file, source))
    }

    fn files(&self) -> Result<Vec<NumberedFile>, StoreError> {
        self.directory
            .files(FileKind::Snapshot)
            .map_err(|error| StoreError::Directory(error.into()))
    }
}

impl SaveGuard<'_> {
    /// Whether the newest snapshot has the same contents, order and limits.
    pub fn is_saved(&self, dataset: &Dataset) -> bool {
        self.state.saved == Some(dataset.cache.raw().fingerprint())
    }

    pub fn damaged_segments(&self) -> &[String] {
        &self.state.damaged_segments
    }

    /// Call this when the dataset is replaced, since only one cache's fingerprints can be compared.
    pub fn forget_saved(&mut self) {
        self.state.saved = None;
    }

    /// As [`Self::save`], but soon after one has failed it only repeats that error.
    pub fn save_unless_paused(
        &mut self,
        dataset: &Dataset,
        journal: &JournalWriter,
    ) -> Result<(), Arc<io::Error>> {
        if self.state.failure.as_ref().is_none_or(|(_, until)| dataset.clock().has_passed(*until)) {
            let _ = self.save(dataset, journal);
        }
        self.state.failure.as_ref().map_or(Ok(()), |(error, _)| Err(error.clone()))
    }

    /// Logs and counts the result, whichever it is.
    pub fn save(
        &mut self,
        dataset: &Dataset,
        journal: &JournalWriter,
    ) -> Result<SnapshotInfo, StoreError> {
        let directory = &*self.snapshots.directory;
        self.save_with(dataset, journal, || write(directory, dataset, journal))
    }

    /// As [`Self::save`], where `write` makes the file. It may be called several times.
    pub fn save_with(
        &mut self,
        dataset: &Dataset,
        journal: &JournalWriter,
        write: impl Fn() -> io::Result<SnapshotInfo>,
    ) -> Result<SnapshotInfo, StoreError> {
        let (started, fingerprint) = (Instant::now(), dataset.cache.raw().fingerprint());
        let error = match self.write_with_retries(dataset, journal, write) {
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
        let (error, mut status) =
            (StoreError::Save(error), SaveStatus::clone(&self.snapshots.status()));
        status.error = Some(error.to_string());
        status.failures += 1;
        error!("{error}; {kept}");
        self.snapshots.status.store(status.into());
        Err(error)
    }

    pub fn note_success(&mut self, snapshot: SnapshotInfo, started: Instant) {
        let mut status = SaveStatus::clone(&self.snapshots.status());
        let (SnapshotInfo { name, entries, size_bytes, .. }, took) = (&snapshot, started.elapsed());
        info!(name, entries, size_bytes, took_seconds = took.as_secs_f64(), "saved a snapshot");
        (status.last, status.error, status.last_duration) = (Some(snapshot), None, took);
        status.saves += 1;
        self.state.failure = None;
        if let Err(error) = self.retire_old_files() {
            warn!(%error, "cannot remove old snapshots; the next save tries again");
        }
        self.snapshots.status.store(status.into());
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
        let retired = self.snapshots.directory.retire_oldest(spared);
        match &retired {
            Ok(true) => warn!("short of disk space; removed old files ahead of --snapshot-keep"),
            Ok(false) => {}
            Err(error) => warn!(%error, "short of disk space, and old files cannot be removed"),
        }
        retired.unwrap_or(false)
    }

    fn write_with_retries(
        &self,
        dataset: &Dataset,
        journal: &JournalWriter,
        write: impl Fn() -> io::Result<SnapshotInfo>,
    ) -> io::Result<SnapshotInfo> {
        let write = || journal.check_room_for_snapshot(dataset).and_then(|()| write());
        let attempt = || self.retiring_for_space(None, write);
        let find_loss = || self.retiring_for_space(None, || journal.abandon_if_broken(dataset));
        let was_whole = find_loss()?.is_none();
        attempt().or_else(|error| {
            // The files broke during the save. For a final one, there is no later chance.
            let has_broken = was_whole && find_loss()?.is_some();
            if has_broken { attempt() } else { Err(error) }
        })
    }

    fn retire_old_files(&mut self) -> io::Result<()> {
        let Snapshots { directory, keep, .. } = self.snapshots;
        while let Some(name) = self.state.damaged_segments.pop() {
            let kept_as = directory.set_aside(&name)?;
            error!(name, kept_as, "set a damaged journal segment aside");
        }
        directory.retire(*keep)
    }
}

fn write(
    directory: &Directory,
    dataset: &Dataset,
    journal: &JournalWriter,
) -> io::Result<SnapshotInfo> {
    let start = journal.begin_snapshot(dataset)?;
    let mut draft = directory.draft(FileKind::Snapshot, start.sequence)?;
    let (captured, entries) = dataset.capture(dataset.clock().reading());
    let Writer { header, len, .. } =
        Writer::begin(&mut draft, &captured, false, entries).map_err(into_io)?;
    if header.entries != captured.entries {
        draft.overwrite(0, &encode_start(&header, false)?)?;
    }
    let info = SnapshotInfo::new(&draft.name, len, Some(header));
    // The copy has some of the changes made during it. The journal must not lose the others.
    journal.sync()?;
    directory.publish(draft)?;
    journal.end_snapshot(start, dataset);
    Ok(info)
}
