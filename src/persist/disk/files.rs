//! The file operations that durability rests on, behind a trait so that tests can fail each one.

use std::io::{self, Read, Write};

/// One flat directory. A change to its names is durable only after [`Disk::sync_names`].
pub(crate) trait Disk: Send + Sync {
    fn list(&self) -> io::Result<Vec<FileInfo>>;
    fn read(&self, name: &str) -> io::Result<Box<dyn Read>>;
    /// Opens a file for writing from its start, creating it if need be.
    fn write(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if the file is gone already.
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync_names(&self) -> io::Result<()>;
}

pub(crate) trait DiskFile: Write + Send {
    fn sync(&mut self) -> io::Result<()>;
    /// Cuts the file, and goes on writing from there.
    fn truncate(&mut self, len: u64) -> io::Result<()>;
}

#[derive(Clone, Debug)]
pub(crate) struct FileInfo {
    pub name: String,
    pub len: u64,
}

/// Whether freeing space, or raising a limit on it, would cure the error.
pub(crate) fn is_full(error: &io::Error) -> bool {
    use io::ErrorKind::{FileTooLarge, QuotaExceeded, StorageFull};
    matches!(error.kind(), StorageFull | QuotaExceeded | FileTooLarge)
}
