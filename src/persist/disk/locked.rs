//! The real disk: a directory that one process holds.

use std::fs::{self, File, OpenOptions, TryLockError};
use std::io::{self, BufReader, Read, Seek, SeekFrom};
use std::os::unix::fs::{DirBuilderExt, OpenOptionsExt};
use std::path::{Path, PathBuf};

use super::files::{Disk, DiskFile, FileInfo};
use crate::persist::error::io_context;

/// A real directory, held exclusively for as long as this lives.
pub(crate) struct LockedDirectory {
    path: PathBuf,
    /// Carries the lock, which the OS releases however the process ends. Being open already, it
    /// can be synced when descriptors have run out.
    handle: File,
}

impl LockedDirectory {
    pub fn open(path: &Path) -> io::Result<Self> {
        let failed = io_context("use the snapshot directory", path);
        let created: Vec<_> = path.ancestors().take_while(|path| !path.exists()).collect();
        fs::DirBuilder::new().recursive(true).mode(0o700).create(path).map_err(|error| {
            let is_file = error.kind() == io::ErrorKind::AlreadyExists;
            failed(if is_file { io::ErrorKind::NotADirectory.into() } else { error })
        })?;
        for new in created {
            File::open(new.join("..")).and_then(|parent| parent.sync_all()).or_else(|error| {
                // The parent need not be readable for the directory to be usable.
                if new.as_os_str().is_empty() || error.kind() == io::ErrorKind::PermissionDenied {
                    return Ok(());
                }
                Err(failed(error))
            })?;
        }
        let handle = File::open(path).map_err(&failed)?;
        match handle.try_lock() {
            Ok(()) => Ok(Self { path: path.to_owned(), handle }),
            Err(TryLockError::WouldBlock) => {
                Err(failed(io::Error::other("it is locked, in use by another warmcache process")))
            }
            Err(TryLockError::Error(error)) => Err(failed(error)),
        }
    }
}

impl Disk for LockedDirectory {
    fn list(&self) -> io::Result<Vec<FileInfo>> {
        let failed = io_context("list", &self.path);
        let mut files = Vec::new();
        for entry in fs::read_dir(&self.path).map_err(&failed)? {
            let entry = entry.map_err(&failed)?;
            let Ok(name) = entry.file_name().into_string() else { continue };
            match fs::metadata(entry.path()) {
                Ok(file) if file.is_file() => {
                    files.push(FileInfo { name, len: file.len() });
                }
                // A save may have removed it since.
                Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(failed(error)),
                _ => {}
            }
        }
        Ok(files)
    }

    fn read(&self, name: &str) -> io::Result<Box<dyn Read>> {
        let path = self.path.join(name);
        Ok(Box::new(BufReader::new(File::open(&path).map_err(io_context("read", &path))?)))
    }

    fn write(&self, name: &str) -> io::Result<Box<dyn DiskFile>> {
        let path = self.path.join(name);
        let file =
            OpenOptions::new().write(true).create(true).truncate(false).mode(0o600).open(&path);
        Ok(Box::new(file.map_err(io_context("write", &path))?))
    }

    fn rename(&self, from: &str, to: &str) -> io::Result<()> {
        let from = self.path.join(from);
        fs::rename(&from, self.path.join(to)).map_err(io_context("rename", &from))
    }

    fn remove(&self, name: &str) -> io::Result<()> {
        let path = self.path.join(name);
        match fs::remove_file(&path) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(()),
            result => result.map_err(io_context("remove", &path)),
        }
    }

    fn sync_names(&self) -> io::Result<()> {
        self.handle.sync_all().map_err(io_context("sync", &self.path))
    }
}

impl DiskFile for File {
    fn sync(&mut self) -> io::Result<()> {
        self.sync_data()
    }

    fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.set_len(len)?;
        self.seek(SeekFrom::Start(len)).map(drop)
    }
}
