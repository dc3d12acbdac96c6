//! A disk in memory that can fail any operation, and lose any part of what was not synced.

use std::collections::{BTreeMap, BTreeSet};
use std::io::{self, Cursor, Read};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;

use super::files::{Disk, DiskFile, FileInfo};

/// Far smaller than a real one, so that short records span several.
const PAGE: usize = 32;

#[derive(Clone, Default)]
pub(crate) struct SimulatedDisk(Arc<Mutex<State>>);

type Names = BTreeMap<String, usize>;

#[derive(Clone, Default)]
struct State {
    names: Names,
    synced_names: Names,
    unsynced_renames: Vec<Rename>,
    renames: u64,
    files: Vec<Contents>,
    /// Creations, writes, syncs, truncations, renames and removals so far.
    operations: u64,
    failing: Range<u64>,
    during_writes: Option<Arc<dyn Fn() + Send + Sync>>,
}

/// A creation has no `from`, and a removal no `to`.
#[derive(Clone)]
struct Rename {
    file: usize,
    from: Option<String>,
    to: Option<String>,
}

impl Rename {
    fn apply(&self, names: &mut Names) {
        names.retain(|name, &mut file| file != self.file || Some(name) != self.from.as_ref());
        names.extend(self.to.clone().map(|to| (to, self.file)));
    }
}

#[derive(Clone, Default)]
struct Contents {
    current: Vec<u8>,
    synced: Vec<u8>,
    dirty_pages: BTreeSet<usize>,
}

impl Contents {
    fn write(&mut self, offset: usize, bytes: &[u8]) {
        let end = offset + bytes.len();
        self.current.resize(self.current.len().max(end), 0);
        self.current[offset..end].copy_from_slice(bytes);
        self.dirty_pages.extend(offset / PAGE..end.div_ceil(PAGE));
    }

    fn truncate(&mut self, len: usize) {
        self.current.resize(len, 0);
        self.dirty_pages.insert(len / PAGE);
    }

    /// Gives the stored file the length `len`, and those dirty pages that `reaches_disk` picks. A
    /// page that never was stored is a hole of zeros.
    fn flush(&mut self, len: usize, mut reaches_disk: impl FnMut(usize) -> bool) {
        self.synced.resize(len, 0);
        for page in std::mem::take(&mut self.dirty_pages) {
            let bytes = page * PAGE..(page * PAGE + PAGE).min(len).min(self.current.len());
            if !bytes.is_empty() && reaches_disk(page) {
                self.synced[bytes.clone()].copy_from_slice(&self.current[bytes]);
            }
        }
    }
}

impl State {
    fn operate(&mut self) -> io::Result<()> {
        self.operations += 1;
        if self.failing.contains(&(self.operations - 1)) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(())
    }

    fn find(&self, name: &str) -> io::Result<usize> {
        Ok(*self.names.get(name).ok_or(io::ErrorKind::NotFound)?)
    }

    fn rename(&mut self, file: usize, from: Option<&str>, to: Option<&str>) {
        let rename = Rename { file, from: from.map(Into::into), to: to.map(Into::into) };
        rename.apply(&mut self.names);
        self.unsynced_renames.push(rename);
        self.renames += 1;
    }
}

impl SimulatedDisk {
    /// Fails the operations with these numbers. A failing write still writes half its bytes. A
    /// failing sync stores every other page and, as Linux does, never tries the rest again.
    pub fn fail(&self, operations: Range<u64>) {
        self.0.lock().failing = operations;
    }

    pub fn during_writes(&self, happen: impl Fn() + Send + Sync + 'static) {
        self.0.lock().during_writes = Some(Arc::new(happen));
    }

    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// What a restarted process finds: all that the OS was given.
    pub fn after_kill(&self) -> Self {
        let state =
            State { operations: 0, failing: 0..0, during_writes: None, ..self.0.lock().clone() };
        Self(Arc::new(Mutex::new(state)))
    }

    /// What a restarted machine finds: all that was synced, and any of the other pages, lengths and
    /// changes of name, whatever their order.
    pub fn after_power_loss(&self, random: &mut impl Rng) -> Self {
        let disk = self.after_kill();
        let State { names, synced_names, unsynced_renames, files, .. } = &mut *disk.0.lock();
        let chance = [0.0, 0.5, 0.9, 1.0][random.random_range(0..4)];
        for rename in unsynced_renames.drain(..).filter(|_| random.random()) {
            rename.apply(synced_names);
        }
        names.clone_from(synced_names);
        for file in files {
            let (old, new) = (file.synced.len(), file.current.len());
            let between = random.random_range(old.min(new)..=old.max(new));
            file.flush(if random.random() { new } else { between }, |_| random.random_bool(chance));
            file.current.clone_from(&file.synced);
        }
        disk.clone()
    }

    pub fn names(&self) -> Vec<String> {
        self.0.lock().names.keys().cloned().collect()
    }

    pub fn bytes(&self, name: &str) -> Vec<u8> {
        let state = self.0.lock();
        state.files[state.names[name]].current.clone()
    }

    /// As `cp` does, without a sync.
    pub fn copy_in(&self, name: &str, bytes: &[u8]) {
        self.create(name).unwrap().write_at(0, bytes).unwrap();
    }

    pub fn edit(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let state = &mut *self.0.lock();
        let file = &mut state.files[state.names[name]];
        edit(&mut file.current);
        file.dirty_pages.extend(0..file.current.len().div_ceil(PAGE));
    }

    fn open(&self, name: &str) -> io::Result<SimulatedFile> {
        Ok(SimulatedFile { file: self.0.lock().find(name)?, disk: self.clone() })
    }
}

impl Disk for SimulatedDisk {
    fn list(&self) -> io::Result<Vec<FileInfo>> {
        self.names().iter().filter_map(|name| self.info(name).transpose()).collect()
    }

    fn info(&self, name: &str) -> io::Result<Option<FileInfo>> {
        let state = self.0.lock();
        Ok(state.names.get(name).map(|&file| {
            let len = state.files[file].current.len() as u64;
            FileInfo { name: name.into(), len, inode: file as u64, modified: (0, 0) }
        }))
    }

    fn read(&self, name: &str) -> io::Result<Box<dyn Read>> {
        let state = self.0.lock();
        Ok(Box::new(Cursor::new(state.files[state.find(name)?].current.clone())))
    }

    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.0.lock();
        state.operate()?;
        let file = state.files.len();
        state.files.push(Contents::default());
        state.rename(file, None, Some(name));
        Ok(Box::new(SimulatedFile { disk: self.clone(), file }))
    }

    fn truncate(&self, name: &str, len: u64) -> io::Result<()> {
        self.open(name)?.truncate(len)
    }

    fn sync(&self, name: &str) -> io::Result<()> {
        self.open(name)?.sync()
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        let file = state.find(from)?;
        state.rename(file, Some(from), Some(to));
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        if let Ok(file) = state.find(name) {
            state.rename(file, Some(name), None);
        }
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        state.synced_names = state.names.clone();
        state.unsynced_renames.clear();
        Ok(())
    }

    /// Unknown, so that a failing operation is the only sign of a full disk.
    fn free_bytes(&self) -> Option<u64> {
        None
    }

    fn names_version(&self) -> io::Result<Option<u64>> {
        Ok(Some(self.0.lock().renames))
    }

    fn share_lock(&self) -> io::Result<std::os::fd::OwnedFd> {
        // The tests hand the disk itself over, so any descriptor will do.
        Ok(tempfile::tempfile()?.into())
    }

    fn release(&self) {}

    fn open_again(&self) -> io::Result<Arc<dyn Disk>> {
        Ok(Arc::new(self.clone()))
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    file: usize,
}

impl DiskFile for SimulatedFile {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let happen = self.disk.0.lock().during_writes.clone();
        happen.inspect(|happen| happen());
        let mut state = self.disk.0.lock();
        let result = state.operate();
        let bytes = if result.is_ok() { bytes } else { &bytes[..bytes.len() / 2] };
        state.files[self.file].write(offset as usize, bytes);
        result
    }

    fn sync(&self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        let result = state.operate();
        let file = &mut state.files[self.file];
        let stored_len = if result.is_ok() { 0 } else { file.synced.len() };
        file.flush(file.current.len().max(stored_len), |page| result.is_ok() || page % 2 == 0);
        result
    }

    fn truncate(&self, len: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.operate()?;
        state.files[self.file].truncate(len as usize);
        Ok(())
    }

    fn len(&self) -> io::Result<u64> {
        Ok(self.disk.0.lock().files[self.file].current.len() as u64)
    }
}
