//! Keeping the files in step with the cache, and getting the cache back from them.
//!
//! Lock order: the saves' lock, the journal's lock, the gate, and then the cache's own.
//!
//! | module | job |
//! |---|---|
//! | `recovery`, `age` | a start: a snapshot, and the journal after it; how old they are |
//! | `restore` | replacing the dataset of a running store |
//! | `journal_thread` | gathering callers' writes into groups |
//! | `commit`, `plan` | journalling changes and then applying them; deciding a group beforehand |
//! | `upkeep`, `space` | keeping the journal able to take writes; sharing the last of the disk |
//! | `save`, `snapshots` | writing a snapshot; the ones that there are |
//! | `files` | [`Files`], which holds the parts below |
//! | `inspector` | noticing what other programs do to the files |
//! | `journal_writer`, `journal_health` | appending and syncing; whether writes are being refused |

mod age;
mod commit;
mod files;
mod inspector;
mod journal_health;
mod journal_thread;
mod journal_writer;
mod plan;
mod recovery;
mod restore;
mod save;
mod snapshots;
mod space;
mod upkeep;

pub(super) use commit::{commit, commit_clear, commit_resize};
pub(super) use files::{Files, Freeze};
pub(super) use journal_thread::JournalThread;
pub(super) use journal_writer::JournalWriter;
#[cfg(test)]
pub(super) use plan::plan;
pub(super) use recovery::recover;
pub(crate) use restore::{fill_from, install_unsaved, restore_named, restore_sent};
pub(super) use save::{Saving, publish_caught_up};
pub(crate) use snapshots::{SaveState, SnapshotInfo, Snapshots};
pub(crate) use upkeep::{check_files, start_journal, with_journal};
