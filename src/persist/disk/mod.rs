//! The server's data directory, and the disk under it.
//!
//! | module | job |
//! |---|---|
//! | `retention` | when old files go, and how much space there is |
//! | `directory` | listing, adding and removing snapshots and segments |
//! | `inventory`, `marker` | noticing what other programs change; noticing an unclean stop |
//! | `names`, `draft`, `owner` | what a file is called; how it is made; whose it is |
//! | `files`, `locked`, `simulated` | the operations that are needed; the real disk; one for tests |

mod directory;
mod draft;
mod files;
mod inventory;
mod locked;
mod marker;
mod names;
mod owner;
mod retention;
#[cfg(test)]
mod simulated;

pub(crate) use directory::Directory;
pub(crate) use draft::Draft;
#[cfg(test)]
pub(crate) use files::Disk;
pub(crate) use files::{DiskFile, FileInfo, is_full, is_out_of_space};
pub(crate) use inventory::Finding;
pub(crate) use locked::LockedDirectory;
pub(crate) use names::{FileKind, NumberedFile};
pub(crate) use owner::replace_snapshot_file;
#[cfg(test)]
pub(crate) use simulated::SimulatedDisk;
