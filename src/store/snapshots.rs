//! Saving, listing and restoring the snapshots of a running store.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant, SystemTime};

use tracing::{error, info, warn};

use super::commit::put_change;
use super::{Dataset, RecordCache, Store, StoreError};
use crate::cache::Fingerprint;
use crate::persist::disk::{FileKind, NumberedFile};
use crate::persist::journal::Segment;
use crate::persist::snapshot::{Capture, Header, Reader};
use crate::{RemovalCause, SnapshotError};

/// A restore is journalled in batches of about this size.
const RESTORE_BATCH_BYTES: usize = 256 << 10;

#[derive(Clone, Debug)]
pub(crate) struct SnapshotInfo {
    pub name: String,
    pub size_bytes: u64,
    /// These two are unknown if the header cannot be read.
    pub entries: Option<u64>,
    pub created_at: Option<SystemTime>,
}

impl SnapshotInfo {
    pub(super) fn new(name: &str, size_bytes: u64, header: Option<Header>) -> Self {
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

pub(super) struct SaveState {
    /// The live cache's fingerprint when it last matched the newest snapshot.
    pub saved: Option<Fingerprint>,
    /// Set aside only once a snapshot supersedes them. Until then they are the only sign that what
    /// came before them is out of date.
    pub damaged_segments: Vec<String>,
}

impl Store {
    pub fn save_status(&self) -> Arc<SaveStatus> {
        self.status.load_full()
    }

    /// Whether the contents, the order or the limits differ from the newest snapshot's.
    pub fn has_unsaved_changes(&self) -> bool {
        self.saving.lock().saved != Some(self.dataset().cache.raw().fingerprint())
    }

    /// Waiting until the journal is as large as a snapshot keeps saving in proportion to writing.
    pub fn journal_is_large(&self) -> bool {
        let snapshot = self.status.load().last.as_ref().map_or(0, |last| last.size_bytes);
        self.journal_status.bytes.load(Relaxed) > self.options.journal_max_size.max(snapshot)
    }

    /// Works on a closed store too, which is how the final snapshot is taken.
    pub fn save(&self) -> Result<SnapshotInfo, StoreError> {
        let mut state = self.saving.lock();
        let started = Instant::now();
        let dataset = self.dataset.load_full();
        let fingerprint = dataset.cache.raw().fingerprint();
        let result =
            self.write_snapshot(&dataset.cache).map_err(|error| StoreError::Save(error.into()));

        let mut status = SaveStatus::clone(&self.status.load());
        match &result {
            Ok(snapshot) => {
                state.saved = Some(fingerprint);
                (status.last, status.error) = (Some(snapshot.clone()), None);
                status.last_duration = started.elapsed();
                status.saves += 1;
                let SnapshotInfo { name, entries, size_bytes, .. } = snapshot;
                info!(name, entries, size_bytes, took = ?status.last_duration, "saved a snapshot");
                if let Err(error) = self.retire_old_files(&mut state) {
                    warn!(%error, "cannot remove old snapshots; the next save tries again");
                }
            }
            Err(error) => {
                status.error = Some(error.to_string());
                status.failures += 1;
                error!("{error}; the earlier snapshots are kept");
            }
        }
        self.status.store(status.into());
        result
    }

    fn retire_old_files(&self, state: &mut SaveState) -> io::Result<()> {
        while let Some(name) = state.damaged_segments.pop() {
            let kept_as = self.directory.set_aside(&name)?;
            error!(name, kept_as, "set a damaged journal segment aside");
        }
        self.directory.retire(self.options.snapshot_keep)
    }

    fn write_snapshot(&self, cache: &RecordCache) -> Result<SnapshotInfo, SnapshotError> {
        // The new segment comes first, so that whatever the copy misses is in it.
        let mut journal = self.lock_journal();
        let sequence = match &mut journal {
            Some(journal) => journal.rotate(self.options.first_batch(cache))?,
            None => self.directory.next_sequence()?,
        };
        let covered = self.journal_status.bytes.load(Relaxed);
        drop(journal);
        let mut draft = self.directory.draft(FileKind::Snapshot, sequence)?;
        let capture = Capture::of(cache);
        let header = capture.header;
        let size = capture.write_to(&mut draft.file)?;
        let info = SnapshotInfo::new(&draft.name, size, Some(header));
        draft.publish()?;
        self.journal_status.bytes.fetch_sub(covered, Relaxed);
        Ok(info)
    }

    fn snapshot_files(&self) -> Result<Vec<NumberedFile>, StoreError> {
        self.directory
            .files(FileKind::Snapshot)
            .map_err(|error| StoreError::Directory(error.into()))
    }

    /// Newest first.
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotInfo>, StoreError> {
        let describe = |NumberedFile { file, .. }| match self.directory.snapshot_header(&file.name)
        {
            // A save has retired it since the listing.
            Err(SnapshotError::Io(error)) if error.kind() == io::ErrorKind::NotFound => None,
            header => Some(SnapshotInfo::new(&file.name, file.len, header.ok())),
        };
        Ok(self.snapshot_files()?.into_iter().rev().filter_map(describe).collect())
    }

    /// Replaces the live cache with the named snapshot, or the newest if `name` is empty.
    pub fn restore(&self, name: &str) -> Result<SnapshotInfo, StoreError> {
        let mut state = self.saving.lock();
        let mut files = self.snapshot_files()?.into_iter().map(|numbered| numbered.file);
        let file = match name {
            "" => files.next_back().ok_or(StoreError::NoSnapshots)?,
            name => files
                .find(|file| file.name == name)
                .ok_or_else(|| StoreError::NoSuchSnapshot(name.chars().take(100).collect()))?,
        };
        let failed =
            |error| StoreError::Restore { name: file.name.clone(), error: Arc::new(error) };
        let source = self.directory.disk.read(&file.name).map_err(|error| failed(error.into()))?;
        let (cache, header) =
            self.load(source, Some(self.dataset().cache.policy())).map_err(failed)?;
        self.install(cache, &mut state)?;
        info!(name = file.name, entries = self.dataset().cache.len(), "restored a snapshot");
        Ok(SnapshotInfo::new(&file.name, file.len, Some(header)))
    }

    /// Replaces the live cache with a snapshot from another node.
    pub fn warm_from(&self, source: impl Read) -> Result<(), StoreError> {
        let failed =
            |error| StoreError::Restore { name: "the transfer".into(), error: Arc::new(error) };
        let (cache, _) = self.load(source, self.options.policy).map_err(failed)?;
        self.install(cache, &mut self.saving.lock())?;
        if !self.is_journalled() {
            // So that a crash does not make it a new node again. A failure is logged.
            let _ = self.save();
        }
        Ok(())
    }

    fn load(
        &self,
        source: impl Read,
        policy: Option<crate::Policy>,
    ) -> Result<(RecordCache, Header), SnapshotError> {
        let builder = self.options.builder(*self.limit_overrides.lock(), policy);
        let reader = Reader::open(source)?;
        let header = reader.header;
        Ok((reader.into_cache(builder)?, header))
    }

    fn install(&self, cache: RecordCache, state: &mut SaveState) -> Result<(), StoreError> {
        let unwritable = |error: io::Error| StoreError::Journal(error.into());
        let segment = self.is_journalled().then(|| self.journal_whole(&cache));
        let segment = segment.transpose().map_err(unwritable)?;
        let old = {
            let _open = self.enter()?;
            let mut journal = self.lock_journal();
            if let Some((journal, segment)) = journal.as_mut().zip(segment) {
                journal.switch_to(segment).map_err(unwritable)?;
                self.journal_status.bytes.fetch_add(journal.len(), Relaxed);
            }
            self.dataset.swap(Arc::new(Dataset::new(cache)))
        };
        state.saved = None;
        // Not a real clear: a request that still holds the old cache would see it empty.
        let watchers = &self.options.watchers;
        if watchers.count() > 0 {
            for listed in old.cache.raw().list(|record, ()| Some(record.clone())) {
                watchers.publish(&listed.data, RemovalCause::Cleared);
            }
        }
        // Freeing every entry is slow, so it is not left to a request that happens to finish last.
        for _ in 0..100 {
            if Arc::strong_count(&old) == 1 {
                break;
            }
            std::thread::sleep(Duration::from_millis(1));
        }
        Ok(())
    }

    /// A segment that rebuilds `cache` from nothing, so a restore survives whichever snapshot a
    /// later recovery starts from.
    fn journal_whole(&self, cache: &RecordCache) -> io::Result<Segment> {
        // Or a write could start it meanwhile, in a segment that would come after this one.
        self.lock_journal().map_or(Ok(()), |mut journal| journal.start())?;
        let mut segment = Segment::draft(
            &self.directory,
            self.directory.next_sequence()?,
            None,
            self.options.first_batch(cache),
        )?;
        let now = cache.raw().clock().reading();
        let newest_first: Vec<_> = cache.raw().list(|record, ()| Some(record.clone())).collect();
        let mut batch = self.options.batch();
        for listed in newest_first.into_iter().rev() {
            if batch.len() >= RESTORE_BATCH_BYTES {
                segment.append(std::mem::replace(&mut batch, self.options.batch()))?;
            }
            batch.push(&put_change(&listed.data, listed.deadline, now));
        }
        segment.append(batch)?;
        segment.sync()?;
        Ok(segment)
    }
}
