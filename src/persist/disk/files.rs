//! The file operations that durability rests on, behind a trait so that tests can fail each one.

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::sync::Arc;

/// One flat directory. A change to its names is durable only after [`Disk::sync_names`].
pub(crate) trait Disk: Send + Sync {
    /// It may leave out files that are not ours.
    fn list(&self) -> io::Result<Vec<FileInfo>>;
    /// `None` if there is no such file.
    fn info(&self, name: &str) -> io::Result<Option<FileInfo>>;
    fn read(&self, name: &str) -> io::Result<Box<dyn Read>>;
    /// Makes an empty file, in place of any that has the name.
    fn create(&self, name: &str) -> io::Result<Box<dyn DiskFile>>;
    /// Cuts a file that is not open.
    fn truncate(&self, name: &str, len: u64) -> io::Result<()>;
    /// Syncs a file that is not open.
    fn sync(&self, name: &str) -> io::Result<()>;
    fn rename(&self, from: &str, to: &str) -> io::Result<()>;
    /// Succeeds if the file is gone already.
    fn remove(&self, name: &str) -> io::Result<()>;
    fn sync_names(&self) -> io::Result<()>;
    /// `None` if the file system does not say.
    fn free_bytes(&self) -> Option<u64>;
    /// Changes when a file is added, removed or renamed, though two changes in one clock tick may
    /// look like one. `None` if the path no longer leads to this directory.
    fn names_version(&self) -> io::Result<Option<u64>>;
    /// Opens and locks the directory that is at the path now, creating it if need be.
    fn open_again(&self) -> io::Result<Arc<dyn Disk>>;
    /// A descriptor through which another process holds the directory too.
    fn share_lock(&self) -> io::Result<OwnedFd>;
    /// Likewise for the lock file, if there is one.
    fn share_lock_file(&self) -> io::Result<Option<OwnedFd>> {
        Ok(None)
    }
    /// Makes the lock file again if it has gone. False from when another server is found to have
    /// it: nothing can be changed then, but through [`Disk::open_again`].
    fn keep_lock(&self) -> bool {
        true
    }
    /// Gives up the directory. All other operations fail from then on.
    fn release(&self);
}

/// An open file with no cursor, so that one thread can sync it while another writes.
pub(crate) trait DiskFile: Send + Sync {
    fn write_at(&self, offset: u64, bytes: &[u8]) -> io::Result<()>;
    fn sync(&self) -> io::Result<()>;
    fn truncate(&self, len: u64) -> io::Result<()>;
    fn len(&self) -> io::Result<u64>;
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct FileInfo {
    pub name: String,
    pub len: u64,
    /// Tells the file from another that takes its name.
    pub inode: u64,
    /// Seconds and nanoseconds.
    pub modified: (i64, i64),
}

/// Whether removing files would cure the error.
pub(crate) fn is_out_of_space(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded)
}

/// Whether freeing space, or raising a limit on it, would cure the error.
pub(crate) fn is_full(error: &io::Error) -> bool {
    is_out_of_space(error) || error.kind() == io::ErrorKind::FileTooLarge
}
