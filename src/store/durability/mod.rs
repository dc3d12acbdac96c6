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
mod journal_health;
mod journal_thread;
mod journal_writer;
mod plan;
mod recovery;
mod snapshots;
mod space;
mod upkeep;

pub(super) use age::warn_if_from_the_future;
pub(super) use commit::commit;
pub(super) use journal_health::JournalStatus;
pub(crate) use journal_thread::JournalThread;
pub(super) use journal_writer::{JournalGuard, JournalWriter, resize_change};
#[cfg(test)]
pub(super) use plan::plan;
pub(super) use recovery::{Recovered, recover};
pub(crate) use snapshots::SnapshotInfo;
pub(super) use snapshots::{SaveGuard, SaveState, SaveStatus, Snapshots};
pub(super) use space::Demand;
pub(super) use upkeep::Upkeep;
