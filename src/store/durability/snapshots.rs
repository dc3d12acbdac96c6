//! The snapshots in the data directory: listing and finding them, and how the last save went.

use std::io::{self, Read};
use std::sync::Arc;
use std::time::{Duration, SystemTime};

use arc_swap::ArcSwap;
use parking_lot::Mutex;

use crate::cache::{Fingerprint, Moment};
use crate::persist::SnapshotError;
use crate::persist::disk::{Directory, FileInfo, FileKind, NumberedFile};
use crate::persist::snapshot::Header;
use crate::store::error::StoreError;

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
    /// They keep their names until the next snapshot. If they were renamed sooner, a restart would
    /// see no damage, and serve the out-of-date entries from before them.
    pub damaged_segments: Vec<String>,
    /// Why the last save failed, and until when writes set off no other.
    pub failure: Option<(Arc<io::Error>, Moment)>,
}

pub(crate) struct Snapshots {
    directory: Arc<Directory>,
    /// Its lock is the saves' lock.
    pub(super) state: Mutex<SaveState>,
    pub(super) status: ArcSwap<SaveStatus>,
}

impl Snapshots {
    pub fn new(directory: Arc<Directory>, last: Option<SnapshotInfo>, state: SaveState) -> Self {
        let status = ArcSwap::from_pointee(SaveStatus { last, ..Default::default() });
        Self { directory, state: Mutex::new(state), status }
    }

    pub fn status(&self) -> Arc<SaveStatus> {
        self.status.load_full()
    }

    pub fn last_size(&self) -> u64 {
        self.status.load().last.as_ref().map_or(0, |last| last.size_bytes)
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
