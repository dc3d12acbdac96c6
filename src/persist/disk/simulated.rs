//! A disk in memory that can fail any operation and lose whatever was not synced.

use std::collections::BTreeMap;
use std::io::{self, Cursor, Read, Write};
use std::ops::Range;
use std::sync::Arc;

use parking_lot::Mutex;
use rand::Rng;

use super::files::{Disk, DiskFile, FileInfo};

#[derive(Clone, Default)]
pub(crate) struct SimulatedDisk(Arc<Mutex<State>>);

#[derive(Clone, Default)]
struct State {
    names: BTreeMap<String, usize>,
    synced_names: BTreeMap<String, usize>,
    files: Vec<Contents>,
    /// Creations, writes, syncs, truncations, renames and removals so far.
    operations: u64,
    failing: Range<u64>,
}

#[derive(Clone, Default)]
struct Contents {
    current: Vec<u8>,
    synced: Vec<u8>,
}

impl State {
    fn operate(&mut self) -> io::Result<()> {
        self.operations += 1;
        if self.failing.contains(&(self.operations - 1)) {
            return Err(io::ErrorKind::StorageFull.into());
        }
        Ok(())
    }
}

impl SimulatedDisk {
    /// Fails the operations with these numbers. A failing write still writes half its bytes.
    pub fn fail(&self, operations: Range<u64>) {
        self.0.lock().failing = operations;
    }

    pub fn operations(&self) -> u64 {
        self.0.lock().operations
    }

    /// What a restarted process finds: all that the OS was given.
    pub fn after_kill(&self) -> Self {
        let state = State { operations: 0, failing: 0..0, ..self.0.lock().clone() };
        Self(Arc::new(Mutex::new(state)))
    }

    /// What a restarted machine finds: synced data, and any part of the rest, perhaps as zeros.
    pub fn after_power_loss(&self, random: &mut impl Rng) -> Self {
        let disk = self.after_kill();
        let mut state = disk.0.lock();
        if random.random() {
            state.names = state.synced_names.clone();
        }
        state.synced_names = state.names.clone();
        for Contents { current, synced } in &mut state.files {
            if current.starts_with(synced) {
                let (len, kept) =
                    (current.len(), random.random_range(synced.len()..=current.len()));
                current.truncate(kept);
                current.resize(if random.random() { len } else { kept }, 0);
            } else if random.random() {
                *current = synced.clone();
            }
            *synced = current.clone();
        }
        drop(state);
        disk
    }

    pub fn names(&self) -> Vec<String> {
        self.0.lock().names.keys().cloned().collect()
    }

    pub fn edit(&self, name: &str, edit: impl FnOnce(&mut Vec<u8>)) {
        let mut state = self.0.lock();
        let file = state.names[name];
        edit(&mut state.files[file].current);
    }
}

impl Disk for SimulatedDisk {
    fn list(&self) -> io::Result<Vec<FileInfo>> {
        let state = self.0.lock();
        let info = |(name, &file): (&String, &usize)| FileInfo {
            name: name.clone(),
            len: state.files[file].current.len() as u64,
        };
        Ok(state.names.iter().map(info).collect())
    }

    fn read(&self, name: &str) -> io::Result<Box<dyn Read>> {
        let state = self.0.lock();
        let &file = state.names.get(name).ok_or(io::ErrorKind::NotFound)?;
        Ok(Box::new(Cursor::new(state.files[file].current.clone())))
    }

    fn write(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let mut state = self.0.lock();
        state.operate()?;
        let next = state.files.len();
        let file = *state.names.entry(name.into()).or_insert(next);
        state.files.resize_with(next.max(file + 1), Contents::default);
        Ok(Box::new(SimulatedFile { disk: self.clone(), file, position: 0 }))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        let file = state.names.remove(from).ok_or(io::ErrorKind::NotFound)?;
        state.names.insert(to.into(), file);
        Ok(())
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        state.names.remove(name);
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        let mut state = self.0.lock();
        state.operate()?;
        state.synced_names = state.names.clone();
        Ok(())
    }
}

struct SimulatedFile {
    disk: SimulatedDisk,
    file: usize,
    position: usize,
}

impl Write for SimulatedFile {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut state = self.disk.0.lock();
        let result = state.operate();
        let bytes = if result.is_ok() { bytes } else { &bytes[..bytes.len() / 2] };
        let mut file = Cursor::new(&mut state.files[self.file].current);
        file.set_position(self.position as u64);
        file.write_all(bytes)?;
        self.position += bytes.len();
        result.map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl DiskFile for SimulatedFile {
    fn sync(&mut self) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.operate()?;
        let contents = &mut state.files[self.file];
        contents.synced = contents.current.clone();
        Ok(())
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        let mut state = self.disk.0.lock();
        state.operate()?;
        self.position = len as usize;
        state.files[self.file].current.resize(self.position, 0);
        Ok(())
    }
}
