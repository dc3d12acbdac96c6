//! The server's cache, made durable. It takes plain operations and options, and knows nothing of
//! gRPC, sockets or the parsing of flags. Only the waits in `journal_thread`, `gate`, `events`,
//! `leases` and `memory` are async, so the fault tests drive the real code on a simulated disk.
//!
//! | module | job |
//! |---|---|
//! | `stop`, `hand_over` | the final save; giving the cache to another server, and taking it |
//! | `feed`, `changed_keys`, `gate` | copying the cache while it serves; what that has missed; holding callers up |
//! | `journal_thread` | runs the writes that wait for the disk, in groups |
//! | `durable` | [`Store`], through which every change goes |
//! | `commit`, `plan` | journals a group and then applies it; decides it beforehand |
//! | `upkeep`, `room` | keeps the journal able to take writes; shares the last of the disk |
//! | `recovery`, `age` | start-up: a snapshot, and the journal after it; how old they are |
//! | `snapshots`, `journal_writer`, `journal_health` | the files of a running store, and their health |
//! | `execute` | running one operation on the cache |
//! | `dataset` | the cache itself |
//! | `memory` | keeping the process within its memory limit |
//! | `leases`, `counter` | who may fill a key, and the lock that a write takes on it; counters as text |
//! | `events`, `advice` | removals for watchers; hit rates at other sizes |
//! | `traffic`, `timeline` | writes and hot keys; how long ago an entry was used |
//! | `ops`, `record`, `options`, `error` | what goes in and comes out |
//! | `bulk_copy` | copying a large value into its record |

mod advice;
mod age;
mod bulk_copy;
mod changed_keys;
mod commit;
mod counter;
mod dataset;
mod durable;
mod error;
mod events;
mod execute;
#[cfg(test)]
mod fault_tests;
mod feed;
#[cfg(test)]
mod feed_tests;
mod gate;
mod hand_over;
mod journal_health;
mod journal_thread;
mod journal_writer;
#[cfg(test)]
mod lease_tests;
mod leases;
mod memory;
#[cfg(test)]
mod model_tests;
mod ops;
mod options;
mod plan;
mod record;
mod recovery;
#[cfg(test)]
mod recovery_tests;
mod room;
mod snapshots;
mod stop;
#[cfg(test)]
mod test_support;
mod timeline;
mod traffic;
mod upkeep;

pub(crate) use changed_keys::ChangedKeys;
pub(crate) use counter::counter_value;
pub(crate) use dataset::{Dataset, Limit, Stats};
pub(crate) use durable::Store;
pub(crate) use error::StoreError;
pub(crate) use events::{Event, Watchers};
pub(crate) use feed::Follower;
pub(crate) use hand_over::{Files, Leader, Replica, Standstill};
pub(crate) use journal_thread::JournalThread;
pub(crate) use leases::{LeaseAnswer, LeaseToken};
pub(crate) use memory::{MemoryGuard, Process, SharedCopy, Usage};
pub(crate) use ops::{Condition, Entry, GetOptions, KeyFilter, Op, Outcome, Outcomes};
pub(crate) use options::{DEFAULT_LIMITS, JournalMode, Options};
pub(crate) use record::{MAX_KEY_LEN, Record, UnfilledRecord};
pub(crate) use snapshots::SnapshotInfo;
pub(crate) use traffic::HotKeys;
