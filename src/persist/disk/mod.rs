//! The server's data directory, and the disk under it.
//!
//! | module | job |
//! |---|---|
//! | `directory` | listing, adding and removing snapshots and segments |
//! | `names`, `draft`, `owner` | what a file is called; how it is made; whose it is |
//! | `files`, `locked`, `simulated` | the operations that are needed; the real disk; one for tests |

mod directory;
mod draft;
mod files;
mod locked;
mod names;
mod owner;
#[cfg(test)]
mod simulated;

pub(crate) use directory::Directory;
pub(crate) use draft::Draft;
#[cfg(test)]
pub(crate) use files::Disk;
pub(crate) use files::{DiskFile, FileInfo, is_full};
pub(crate) use locked::LockedDirectory;
pub(crate) use names::{FileKind, NumberedFile};
pub(crate) use owner::replace_snapshot_file;
#[cfg(test)]
pub(crate) use simulated::SimulatedDisk;
