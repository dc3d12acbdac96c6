//! The server's data directory, and the disk under it.

mod directory;
mod files;
mod locked;
#[cfg(test)]
mod simulated;

pub(crate) use directory::{Directory, Draft, FileKind, NumberedFile};
#[cfg(test)]
pub(crate) use files::Disk;
pub(crate) use files::{DiskFile, FileInfo, is_full};
pub(crate) use locked::LockedDirectory;
#[cfg(test)]
pub(crate) use simulated::SimulatedDisk;
