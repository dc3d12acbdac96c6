//! Keeping the files in step with the cache, and getting the cache back from them.
//!
//! Lock order: the saves' lock, the journal's lock, the gate, and then the cache's own.
//!
//! | module | job |
//! |---|---|
//! | `recovery`, `age` | a start: a snapshot, and the journal after it; how old they are |
//! | `restore` | replacing the dataset of a running store |
//! | `follow` | journalling and applying a primary's log |
//! | `journal_thread` | gathering callers' writes into groups |
//! | `commit`, `plan` | journalling changes and then applying them; deciding a group beforehand |
//! | `upkeep`, `space` | starting the journal and keeping it able to take writes; sharing the last of the disk |
//! | `save`, `snapshots` | writing and publishing a snapshot; the ones that there are |
//! | `inspector` | noticing what other programs do to the files |
//! | `files` | [`Files`]: the directory, the journal and the snapshots together |
//! | `journal_writer`, `journal_health` | appending and syncing; whether writes are being refused |

mod age;
mod commit;
mod files;
mod follow;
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
pub(crate) use files::{Files, FilesState, Freeze};
pub(super) use follow::{commit_logged, commit_taken};
pub(super) use inspector::find_loss;
pub(super) use journal_thread::JournalThread;
pub(super) use journal_writer::resize_change;
#[cfg(test)]
pub(super) use plan::plan;
pub(crate) use recovery::Found;
pub(super) use recovery::recover;
pub(crate) use restore::{fill_from, install_unsaved, restore_named, restore_sent};
pub(super) use save::{Saving, publish_caught_up};
pub(crate) use snapshots::SnapshotInfo;
pub(crate) use upkeep::{check_files, files_need_check, start_journal, with_journal};
