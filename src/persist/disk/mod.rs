//! The server's data directory, and the disk under it.
//!
//! | module | job |
//! |---|---|
//! | `retention` | when old files go, and how much space there is |
//! | `folders`, `settings` | the named caches' own directories; what each was made with |
//! | `moves`, `member` | the record of a move between machines; what a cluster's node keeps of itself |
//! | `directory` | listing, adding and removing snapshots and segments |
//! | `inventory`, `marker` | noticing what other programs change; noticing an unclean stop |
//! | `names`, `draft`, `owner` | what a file is called; how it is made; whose it is |
//! | `lock_file` | keeping out a server on another machine |
//! | `files`, `locked`, `absent`, `simulated` | the operations that are needed; the real disk; none; one for tests |

mod absent;
mod directory;
mod draft;
mod files;
mod folders;
mod inventory;
mod lock_file;
mod locked;
mod marker;
mod member;
mod moves;
mod names;
mod owner;
mod retention;
mod settings;
#[cfg(test)]
mod simulated;

pub(crate) use absent::NoDisk;
pub(crate) use directory::Directory;
pub(crate) use draft::Draft;
#[cfg(test)]
pub(crate) use files::Disk;
pub(crate) use files::{DiskFile, FileInfo, is_full, is_out_of_space};
pub(crate) use folders::CacheFolders;
pub(crate) use inventory::Finding;
pub(crate) use locked::LockedDirectory;
pub(crate) use member::{MemberFile, Whole};
pub(crate) use moves::Move;
pub(crate) use names::{FileKind, MoveFile, NumberedFile};
pub(crate) use owner::replace_snapshot_file;
pub(crate) use settings::CacheSettings;
#[cfg(test)]
pub(crate) use simulated::SimulatedDisk;
