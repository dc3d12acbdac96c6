//! The data directory: listing, adding and removing its snapshots and journal segments.

use std::hash::{BuildHasher, RandomState};
use std::io::{self, Read, Write};
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};
use std::time::{Duration, Instant};

use parking_lot::{Mutex, RwLock};

use super::draft::Draft;
use super::files::{Disk, DiskFile, FileInfo, is_full};
use super::inventory::{Finding, Inventory};
use super::marker::{Marker, Run};
use super::names::{
    DAMAGED, FileKind, MARKER, MEMBER, MoveFile, NumberedFile, SETTINGS, TEMPORARY, WHOLE,
    any_sequence_of, numbered,
};
use super::settings::CacheSettings;
use crate::persist::error::SnapshotError;
use crate::persist::snapshot::{Header, Reader};

const WRITE_PROBE: &str = ".warmcache-probe.tmp";
const COMEBACK_TIME: Duration = Duration::from_secs(3);

pub(crate) struct Directory {
    /// Replaced if the directory at the path is deleted or replaced.
    disk: RwLock<Arc<dyn Disk>>,
    last_sequence: AtomicU64,
    /// Locked while a file is named or removed, so that a check never sees half of the change.
    inventory: Mutex<Inventory>,
    marker: Mutex<Marker>,
    /// The run before this one, if it did not stop cleanly.
    pub unclean_run: Option<Run>,
    /// For a named cache: the server's directory, which this one is in, and the settings to keep.
    named: Option<(Arc<Self>, CacheSettings)>,
}

/// Removes leftover temporary files, and checks that the directory can be written.
fn prepare(disk: &dyn Disk) -> io::Result<()> {
    for FileInfo { name, .. } in disk.list()? {
        let is_ours = |stem: &str| {
            any_sequence_of(stem).is_some()
                || [MARKER, SETTINGS, MEMBER, WHOLE].contains(&stem)
                || stem.starts_with(".warmcache-")
                || MoveFile::ALL.iter().any(|file| file.name() == stem)
        };
        if name.strip_suffix(TEMPORARY).is_some_and(is_ours) {
            disk.remove(&name)?;
        }
    }
    // A full disk can still serve what it holds.
    disk.create(WRITE_PROBE)
        .map(drop)
        .or_else(|error| if is_full(&error) { Ok(()) } else { Err(error) })?;
    disk.remove(WRITE_PROBE)?;
    // A killed process may have left file names unsynced, and this run will rely on them.
    disk.sync_names()
}

/// Opening it, and reading.
impl Directory {
    pub fn open(disk: Arc<dyn Disk>) -> io::Result<Self> {
        prepare(&*disk)?;
        let unclean_run = Run::read(&*disk);
        let segment = unclean_run.map_or(0, |run| run.segment);
        Ok(Self { unclean_run, ..Self::in_run(disk, Run { segment, ..Run::default() }) })
    }

    /// For a directory that a running server is handing over. Nothing in it is changed.
    pub fn inherit(disk: Arc<dyn Disk>) -> Self {
        let run = Run::read(&*disk).unwrap_or_default();
        Self::in_run(disk, run)
    }

    fn in_run(disk: Arc<dyn Disk>, run: Run) -> Self {
        Self {
            disk: RwLock::new(disk),
            last_sequence: AtomicU64::new(run.segment),
            inventory: Mutex::default(),
            marker: Mutex::new(Marker::new(run)),
            unclean_run: None,
            named: None,
        }
    }

    /// Makes it a named cache's.
    pub fn within(self, server: Arc<Self>, settings: CacheSettings) -> Self {
        Self { named: Some((server, settings)), ..self }
    }

    pub fn share_lock(&self) -> io::Result<OwnedFd> {
        self.disk().share_lock()
    }

    pub fn share_lock_file(&self) -> io::Result<Option<OwnedFd>> {
        self.disk().share_lock_file()
    }

    /// Lets another server have the directory. This handle can change nothing afterwards.
    pub fn release(&self) {
        *self.marker.lock() = Marker::default();
        self.disk().release();
    }

    /// Whether the path still leads to this directory.
    pub fn holds_path(&self) -> bool {
        self.disk().names_version().is_ok_and(|version| version.is_some())
    }

    pub(super) fn disk(&self) -> Arc<dyn Disk> {
        self.disk.read().clone()
    }

    /// Files that look like snapshots, but have no place in the sequence.
    pub fn misnamed(&self) -> io::Result<Vec<String>> {
        let names = self.disk().list()?.into_iter().map(|file| file.name);
        let suffix = FileKind::Snapshot.affixes().1;
        Ok(names.filter(|name| name.ends_with(suffix) && any_sequence_of(name).is_none()).collect())
    }

    /// Oldest first.
    pub fn files(&self, kind: FileKind) -> io::Result<Vec<NumberedFile>> {
        let mut files: Vec<_> = self.disk().list()?.into_iter().filter_map(numbered).collect();
        files.retain(|file| file.kind == kind);
        files.sort_by_key(|file| file.sequence);
        Ok(files)
    }

    /// Whether it has a snapshot, or any file that was set aside.
    pub fn has_held_data(&self) -> io::Result<bool> {
        Ok(self.disk().list()?.iter().any(|file| match file.name.split_once(DAMAGED) {
            Some((name, _)) => any_sequence_of(name).is_some(),
            None => FileKind::Snapshot.sequence_of(&file.name).is_some(),
        }))
    }

    /// `None` if it cannot be told.
    pub fn free_bytes(&self) -> Option<u64> {
        self.disk().free_bytes()
    }

    pub fn read(&self, name: &str) -> io::Result<Box<dyn Read>> {
        self.disk().read(name)
    }

    pub fn snapshot_header(&self, name: &str) -> Result<Header, SnapshotError> {
        Ok(Reader::open(self.read(name)?)?.header)
    }
}

/// Changing it.
impl Directory {
    /// Above every number given out, and above every file. That includes files set aside, so that
    /// their names are not taken again, and files that an operator has just copied in.
    pub fn next_sequence(&self) -> io::Result<u64> {
        let sequence = |file: &FileInfo| any_sequence_of(file.name.split(DAMAGED).next()?);
        let highest = self.disk().list()?.iter().filter_map(sequence).max().unwrap_or(0);
        self.last_sequence.fetch_max(highest, Ordering::Relaxed);
        Ok(self.last_sequence.fetch_add(1, Ordering::Relaxed) + 1)
    }

    pub fn draft(&self, kind: FileKind, sequence: u64) -> io::Result<Draft> {
        Draft::create(self.disk(), kind.name(sequence))
    }

    /// Syncs the file, renames it, and syncs the directory. After an error it may exist anyway.
    pub fn publish(&self, draft: Draft) -> io::Result<Arc<dyn DiskFile>> {
        let (disk, name) = (self.disk(), draft.name.clone());
        draft.sync()?;
        let file = {
            let mut inventory = self.inventory.lock();
            let file = draft.rename()?;
            let gone = || io::Error::other(format!("{name} was deleted as it was written"));
            inventory.add(disk.info(&name)?.ok_or_else(gone)?);
            file
        };
        disk.sync_names()?;
        if let Some(snapshot) = FileKind::Snapshot.sequence_of(&name) {
            self.start_from(snapshot, &name);
        } else if let Some(segment) = FileKind::Segment.sequence_of(&name) {
            self.inventory.lock().close_below(segment, &*disk);
            self.marker.lock().update(|run| run.segment = segment);
        }
        Ok(file)
    }

    pub fn truncate(&self, name: &str, len: u64) -> io::Result<()> {
        self.disk().truncate(name, len)
    }

    /// For a file found at start: a killed process or a `cp` may have left it unsynced.
    pub fn sync(&self, name: &str) -> io::Result<()> {
        self.disk().sync(name)
    }

    pub fn remove_durably(&self, name: &str) -> io::Result<()> {
        let mut inventory = self.inventory.lock();
        self.disk().remove(name)?;
        inventory.remove(name);
        drop(inventory);
        self.disk().sync_names()
    }

    /// Renames a damaged file out of the way, overwriting nothing, and returns its new name.
    pub fn set_aside(&self, name: &str) -> io::Result<String> {
        let disk = self.disk();
        let mut aside = format!("{name}{DAMAGED}");
        while disk.info(&aside)?.is_some() {
            aside.push_str(DAMAGED);
        }
        disk.rename(name, &aside)?;
        Ok(aside)
    }
}

/// Noticing changes made by other programs.
impl Directory {
    /// Records the files that recovery used: this snapshot, if any, and the segments after it.
    pub fn rely_on(&self, snapshot: Option<&NumberedFile>) -> io::Result<()> {
        let (segments, mut inventory) = (self.files(FileKind::Segment)?, self.inventory.lock());
        inventory.close_below(segments.last().map_or(0, |last| last.sequence + 1), &*self.disk());
        segments.iter().chain(snapshot).for_each(|it| inventory.add(it.file.clone()));
        drop(inventory);
        snapshot.inspect(|it| self.start_from(it.sequence, &it.file.name));
        Ok(())
    }

    fn start_from(&self, snapshot: u64, name: &str) {
        self.inventory.lock().start_from(snapshot);
        if let Ok(header) = self.snapshot_header(name) {
            self.marker.lock().update(|run| run.snapshot = (snapshot, header.created_at.0));
        }
    }

    /// The number of the snapshot that a restart would load.
    pub fn base(&self) -> u64 {
        self.inventory.lock().base()
    }

    /// Whether another program has changed the files. Cheap enough for every append.
    pub fn check(&self) -> io::Result<Finding> {
        self.inventory.lock().check(&*self.disk())
    }

    /// Has the next check compare every file, whether or not a name has changed.
    pub fn look_again(&self) {
        self.inventory.lock().look_again();
    }

    /// Takes the directory that the path now leads to, making it if need be. No save may be under way.
    pub fn reclaim_path(&self) -> io::Result<()> {
        let mut marker = self.marker.lock();
        let is_ours = |disk: &dyn Disk| Run::read(disk).is_some_and(|run| run.id == marker.run.id);
        let was_lost = self.disk().names_version()?.is_none() || !self.disk().keep_lock();
        if was_lost {
            // What is at the path now may be another server's. The default cache finds that out.
            if self.named.as_ref().is_some_and(|(server, _)| !server.is_back_soon()) {
                return Err(io::Error::other("the server's directory is not back yet"));
            }
            let disk = self.disk().open_again()?;
            if !is_ours(&*disk) && disk.list()?.into_iter().any(|file| numbered(file).is_some()) {
                let message = "the path now leads to another server's files; \
                               move them away, or restart to use them";
                return Err(io::Error::other(message));
            }
            prepare(&*disk)?;
            *self.disk.write() = disk;
        }
        let disk = self.disk();
        if marker.run.id != 0 && (was_lost || disk.info(MARKER)?.is_none()) {
            // The save that follows reports what is wrong with the disk.
            let _ = marker.create(&disk);
        }
        self.keep_settings()
    }

    /// The default cache makes the directory again at its next check, or as it stops.
    fn is_back_soon(&self) -> bool {
        let until = Instant::now() + COMEBACK_TIME;
        while !self.holds_path() && Instant::now() < until {
            std::thread::sleep(Duration::from_millis(10));
        }
        self.holds_path()
    }

    /// Writes a named cache's settings, unless its file has them.
    pub fn keep_settings(&self) -> io::Result<()> {
        let (Some((_, settings)), disk) = (&self.named, self.disk()) else { return Ok(()) };
        if disk
            .read(SETTINGS)
            .is_ok_and(|file| CacheSettings::read(file).is_ok_and(|it| it == *settings))
        {
            return Ok(());
        }
        self.write_durably(SETTINGS, &settings.encode()?)
    }

    /// For a small file that is neither a snapshot nor a segment.
    pub(super) fn write_durably(&self, name: &str, bytes: &[u8]) -> io::Result<()> {
        let disk = self.disk();
        let mut draft = Draft::create(disk.clone(), name.into())?;
        draft.write_all(bytes)?;
        draft.sync()?;
        draft.rename()?;
        disk.sync_names()
    }

    pub fn mark_running(&self, journalled: bool) -> io::Result<()> {
        let mut marker = self.marker.lock();
        let id = RandomState::new().hash_one(std::process::id()).max(1);
        marker.run = Run { id, journalled, ..marker.run };
        marker.create(&self.disk())
    }

    pub fn mark_journalled(&self) {
        self.marker.lock().update(|run| run.journalled = true);
    }

    pub fn mark_stopped(&self) -> io::Result<()> {
        *self.marker.lock() = Marker::default();
        self.remove_durably(MARKER)
    }
}
