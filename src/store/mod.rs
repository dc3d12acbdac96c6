//! Keyspaces. Each is a cache, its leases and its files. It takes plain operations and options, and knows
//! nothing of gRPC, sockets or flags. Only its waits are async, so the tests drive the real code on
//! a simulated disk.
//!
//! | module | job |
//! |---|---|
//! | `catalog` | a server's stores by name: making, deleting, loading and stopping them |
//! | `handle` | [`Store`]: the operations, and `Store::files` for the state of the files |
//! | `copy` | a copy that catches up while the cache serves: for a stop, another server or another shard |
//! | `durability` | the files: journal, snapshots, recovery and disk space |
//! | `data` | the entries in memory, the operations on them, and leases |
//! | `insight` | what the traffic shows: hot keys, usage, ages and sizing advice |
//! | `options`, `budgets`, `error` | the settings; the bounds on all but the entries; what can be refused |
//! | `parallel` | doing the same to several stores at once |

mod budgets;
mod catalog;
mod copy;
mod data;
mod durability;
mod error;
mod handle;
mod insight;
mod options;
mod parallel;
#[cfg(test)]
pub(crate) mod test_support;
#[cfg(test)]
mod tests;

pub(crate) use budgets::StoreBudgets;
pub(crate) use catalog::{Catalog, MAX_CACHES, Opener};
pub(crate) use copy::{
    CopySource, CopyTarget, Intake, Standstill, arrive, copy_and_attach, follow, give_slots,
    inherit, settle_in, take_slots,
};
pub(crate) use data::{
    Caller, ChangeLog, Claim, Condition, Dataset, ENTRY_OVERHEAD, Entry, Event, Factory,
    GetOptions, KeyFilter, LeaseAnswer, LeaseToken, Limit, ListingRoom, Listings, MAX_KEY_LEN,
    MemoryLimit, NO_EXPIRY, Op, Outcome, Outcomes, Record, RecordCache, Scope, SharedListing,
    Stats, TagIndex, UnfilledRecord, counter_value,
};
pub(crate) use durability::{FilesState, SnapshotInfo, check_files, files_need_check, fill_from};
pub(crate) use error::StoreError;
pub(crate) use handle::Store;
pub(crate) use insight::{GroupUsage, HotKeys, Usage, UsageQuery};
pub(crate) use options::{DEFAULT_LIMITS, JournalMode, Options};
