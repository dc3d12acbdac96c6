//! The data directory: listing, adding and removing its snapshots and journal segments.

use std::io::{self, Read};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use super::draft::Draft;
use super::files::{Disk, DiskFile, FileInfo, is_full};
use super::names::{DAMAGED, FileKind, NumberedFile, TEMPORARY, any_sequence_of};
use crate::persist::error::SnapshotError;
use crate::persist::snapshot::{Header, Reader};

const WRITE_PROBE: &str = ".warmcache-probe.tmp";

pub(crate) struct Directory {
    disk: Arc<dyn Disk>,
    last_sequence: AtomicU64,
}

impl Directory {
    /// Removes leftover temporary files, and checks that the directory can be written.
    pub fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        for FileInfo { name, .. } in disk.list()? {
            let is_ours =
                |stem: &str| any_sequence_of(stem).is_some() || stem.starts_with(".warmcache-");
            if name.strip_suffix(TEMPORARY).is_some_and(is_ours) {
                disk.remove(&name)?;
            }
        }
        // A full disk can still serve what it holds.
        disk.create(WRITE_PROBE)
            .map(drop)
            .or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })?;
        disk.remove(WRITE_PROBE)?;
        // What a killed process left is about to be relied on.
        disk.sync_names()?;
        Ok(Self { disk, last_sequence: AtomicU64::new(0) })
    }

    /// Above every number given out, and every file: one set aside, so that its name is not taken
    /// again, and one that an operator has just copied in.
    pub fn next_sequence(&self) -> io::Result<u64> {
        let sequence = |file: &FileInfo| any_sequence_of(file.name.split(DAMAGED).next()?);
        let highest = self.disk.list()?.iter().filter_map(sequence).max().unwrap_or(0);
        self.last_sequence.fetch_max(highest, Ordering::Relaxed);
        Ok(self.last_sequence.fetch_add(1, Ordering::Relaxed) + 1)
    }

    /// Files that look like snapshots, but have no place in the sequence.
    pub fn misnamed(&self) -> io::Result<Vec<String>> {
        let names = self.disk.list()?.into_iter().map(|file| file.name);
        let suffix = FileKind::Snapshot.affixes().1;
        Ok(names.filter(|name| name.ends_with(suffix) && any_sequence_of(name).is_none()).collect())
    }

    /// Oldest first.
    pub fn files(&self, kind: FileKind) -> io::Result<Vec<NumberedFile>> {
        let numbered =
            |file: FileInfo| Some(NumberedFile { sequence: kind.sequence_of(&file.name)?, file });
        let mut files: Vec<_> = self.disk.list()?.into_iter().filter_map(numbered).collect();
        files.sort_by_key(|file| file.sequence);
        Ok(files)
    }

    pub fn read(&self, name: &str) -> io::Result<Box<dyn Read>> {
        self.disk.read(name)
    }

    pub fn truncate(&self, name: &str, len: u64) -> io::Result<()> {
        self.disk.truncate(name, len)
    }

    /// For a file found at start: a killed process or a `cp` may have left it unsynced.
    pub fn sync(&self, name: &str) -> io::Result<()> {
        self.disk.sync(name)
    }

    pub fn remove_durably(&self, name: &str) -> io::Result<()> {
        self.disk.remove(name)?;
        self.disk.sync_names()
    }

    pub fn snapshot_header(&self, name: &str) -> Result<Header, SnapshotError> {
        Ok(Reader::open(self.read(name)?)?.header)
    }

    pub fn draft(&self, kind: FileKind, sequence: u64) -> io::Result<Draft> {
        Draft::create(self.disk.clone(), kind.name(sequence))
    }

    /// Syncs the file, gives it its name, and syncs that. After an error it may exist all the same.
    pub fn publish(&self, draft: Draft) -> io::Result<Arc<dyn DiskFile>> {
        draft.sync()?;
        let file = draft.rename()?;
        self.disk.sync_names()?;
        Ok(file)
    }

    /// Renames a damaged file out of the way, over no other, and returns its new name.
    pub fn set_aside(&self, name: &str) -> io::Result<String> {
        let taken = self.disk.list()?;
        let mut aside = format!("{name}{DAMAGED}");
        while taken.iter().any(|file| file.name == aside) {
            aside.push_str(DAMAGED);
        }
        self.disk.rename(name, &aside)?;
        Ok(aside)
    }

    /// Keeps the newest `keep` snapshots, and the segments that the oldest of them needs.
    pub fn retire(&self, keep: usize) -> io::Result<()> {
        let snapshots = self.files(FileKind::Snapshot)?;
        let (old, kept) = snapshots.split_at(snapshots.len().saturating_sub(keep));
        let Some(oldest) = kept.first() else { return Ok(()) };
        let mut segments = self.files(FileKind::Segment)?;
        segments.retain(|segment| segment.sequence < oldest.sequence);
        old.iter().chain(&segments).try_for_each(|old| self.disk.remove(&old.file.name))
    }
}
