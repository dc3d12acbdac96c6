//! A file being written under a temporary name.

use std::io::{self, Write};
use std::sync::Arc;

use super::files::{Disk, DiskFile};
use super::names::TEMPORARY;

/// Dropping a draft before it is renamed removes its file.
pub(crate) struct Draft {
    pub name: String,
    file: Arc<dyn DiskFile>,
    len: u64,
    disk: Arc<dyn Disk>,
    temporary_name: Option<String>,
}

impl Draft {
    pub(super) fn create(disk: Arc<dyn Disk>, name: String) -> io::Result<Self> {
        let temporary_name = format!("{name}{TEMPORARY}");
        let file = disk.create(&temporary_name)?.into();
        Ok(Self { name, file, len: 0, disk, temporary_name: Some(temporary_name) })
    }

    pub fn len(&self) -> u64 {
        self.len
    }

    pub fn overwrite(&self, offset: u64, bytes: &[u8]) -> io::Result<()> {
        self.file.write_at(offset, bytes)
    }

    pub fn truncate(&mut self, len: u64) -> io::Result<()> {
        self.len = len;
        self.file.truncate(len)
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync()
    }

    /// Gives the file its name, which is not durable yet.
    pub(super) fn rename(mut self) -> io::Result<Arc<dyn DiskFile>> {
        if let Some(temporary_name) = &self.temporary_name {
            self.disk.rename(temporary_name, &self.name)?;
        }
        self.temporary_name = None;
        Ok(self.file.clone())
    }
}

impl Write for Draft {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.file.write_at(self.len, bytes)?;
        self.len += bytes.len() as u64;
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        if let Some(temporary_name) = &self.temporary_name {
            // If this fails, the next start removes it.
            let _ = self.disk.remove(temporary_name);
        }
    }
}
