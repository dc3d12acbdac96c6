//! The disk of a server that has none: it holds no file, and takes none.

use std::io::{self, Read};
use std::os::fd::OwnedFd;
use std::sync::Arc;

use super::files::{Disk, DiskFile, FileInfo};

pub(crate) struct NoDisk;

fn refusal<T>() -> io::Result<T> {
    Err(io::Error::other("the server keeps no files, as it runs with --no-persistence"))
}

impl Disk for NoDisk {
    fn list(&self) -> io::Result<Vec<FileInfo>> {
        Ok(Vec::new())
    }

    fn info(&self, _: &str) -> io::Result<Option<FileInfo>> {
        Ok(None)
    }

    fn read(&self, _: &str) -> io::Result<Box<dyn Read>> {
        Err(io::ErrorKind::NotFound.into())
    }

    fn create(&self, _: &str) -> io::Result<Box<dyn DiskFile>> {
        refusal()
    }

    fn truncate(&self, _: &str, _: u64) -> io::Result<()> {
        refusal()
    }

    fn sync(&self, _: &str) -> io::Result<()> {
        refusal()
    }

    fn rename(&self, _: &str, _: &str) -> io::Result<()> {
        refusal()
    }

    fn remove(&self, _: &str) -> io::Result<()> {
        Ok(())
    }

    fn sync_names(&self) -> io::Result<()> {
        Ok(())
    }

    fn free_bytes(&self) -> Option<u64> {
        None
    }

    fn names_version(&self) -> io::Result<Option<u64>> {
        Ok(Some(0))
    }

    fn open_again(&self) -> io::Result<Arc<dyn Disk>> {
        refusal()
    }

    fn share_lock(&self) -> io::Result<OwnedFd> {
        refusal()
    }

    fn release(&self) {}
}
