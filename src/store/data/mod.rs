//! The entries in memory, and the operations on them. Nothing here opens a file.
//!
//! | module | job |
//! |---|---|
//! | `live`, `gate`, `ownership` | the dataset that is being served; holding its callers up; which keys they may use |
//! | `execute`, `decide` | running one operation; what each write means |
//! | `factory`, `dataset` | making datasets; the cache with its leases and statistics |
//! | `clears`, `caller` | clears that are still removing entries; whether a call is still wanted |
//! | `tag_index`, `recent_tags` | the entries of each tag, and invalidating them; the loads that this outdates |
//! | `listings`, `incoming`, `memory_limit` | listings that can let go of entries; what a restore has loaded; what the memory limit is asked |
//! | `logging`, `following`, `change_log` | telling a standby what was done; doing it there; the log between them |
//! | `changed_keys`, `events` | telling a running copy, and watchers, of changes |
//! | `ops`, `leases`, `counter` | operations and outcomes; who may fill a key; counters as text |
//! | `record`, `bulk_copy` | a key and its value in one allocation; copying a large value into it |

mod bulk_copy;
mod caller;
mod change_log;
mod changed_keys;
mod clears;
mod counter;
mod dataset;
mod decide;
mod events;
mod execute;
mod factory;
mod following;
mod gate;
mod incoming;
mod leases;
mod listings;
mod live;
mod logging;
mod memory_limit;
mod ops;
mod ownership;
mod recent_tags;
mod record;
mod tag_index;

pub(crate) use caller::Caller;
pub(crate) use change_log::{ChangeLog, Logged};
pub(super) use changed_keys::{Change, Notes};
pub(crate) use counter::counter_value;
pub(crate) use dataset::{Dataset, Limit, Stats};
pub(super) use decide::{Effect, effect_of, ends_lease, is_met, needs_current};
pub(crate) use events::{Event, Watchers};
pub(super) use execute::{Decision, apply_planned, run, store};
pub(crate) use factory::{Factory, Follower};
pub(super) use following::{follow_log, has_valid_tags};
pub(super) use gate::Pause;
pub(super) use incoming::IncomingLoad;
pub(crate) use leases::{LeaseAnswer, LeaseToken};
#[cfg(test)]
pub(super) use leases::{MAX_KEY_BYTES, MAX_LEASES};
pub(crate) use listings::{ListingRoom, Listings, SharedListing};
pub(super) use live::Live;
pub(crate) use memory_limit::{Claim, MemoryLimit};
pub(crate) use ops::{
    Condition, Entry, Executed, GetOptions, KeyFilter, NO_EXPIRY, Op, Outcome, Outcomes, Scope,
};
pub(crate) use record::{ENTRY_OVERHEAD, MAX_KEY_LEN, Record, RecordCache, UnfilledRecord};
pub(super) use tag_index::STEP as RECLAIM_STEP;
pub(crate) use tag_index::TagIndex;
