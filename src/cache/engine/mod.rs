//! What spans the stripes. [`Engine`] is the state, and each operation is a function on it.
//! docs/architecture.md explains how the order and the limits stay exact.
//!
//! | operations | job |
//! |---|---|
//! | `read`, `write` | get and peek; put and remove |
//! | `claims`, `shared_load` | writes that wait for users' code: `compute` and loaders |
//! | `resize`, `clear`, `expiry`, `evict` | the other ways in which entries leave |
//! | `listing`, `bulk_load`, `prepared`, `walk` | all the entries out and in, in order |
//! | `catch_up` | bringing a copy up to date |
//! | `relocate` | moving what keys point to |
//! | `split` | adding stripes as the cache grows |
//! | `stats` | the counters |
//!
//! | state | job |
//! |---|---|
//! | `state` | [`Engine`], which holds the parts below |
//! | `stripes` | the stripes, their locks, and which holds a key |
//! | `eviction_state` | what the eviction lock guards |
//! | `deadlines`, `reaper` | the earliest expiries, and the thread that wakes for them |
//! | `min_tree` | finds the stripe with the oldest entry, or the earliest expiry |
//! | `published_limits` | the limits that users see |
//! | `removals` | values that wait for the listener until the locks are released |

mod bulk_load;
mod catch_up;
mod claims;
mod clear;
mod deadlines;
mod evict;
mod eviction_state;
mod expiry;
mod listing;
mod min_tree;
mod prepared;
mod published_limits;
mod read;
mod reaper;
mod relocate;
mod removals;
mod resize;
mod shared_load;
mod split;
mod state;
mod stats;
mod stripes;
mod walk;
mod write;

pub(super) use bulk_load::BulkLoad;
pub(crate) use bulk_load::Unallocated;
pub(super) use catch_up::CatchUp;
pub(crate) use catch_up::{Summary, Update};
pub(super) use catch_up::{locate, summarize, upcoming_stamp};
pub(super) use claims::claim;
pub(super) use clear::{
    clear, clear_before, clear_by_hash, clear_key_before, clear_keys_where, clear_stripes_before,
    clear_where,
};
pub(super) use expiry::{expires_at, reclaim_expired, set_deadline};
pub(crate) use listing::{Fingerprint, ListedEntry, Listing, Version};
pub(super) use listing::{
    changed_since, fingerprint, list, list_between, list_entries, listing_size,
};
pub(crate) use prepared::Prepared;
pub(super) use read::{adopt_history, get, peek, prefetch, touch};
pub(super) use relocate::{exchange_key, visit_keys};
pub(crate) use removals::Listener;
pub(super) use resize::{
    resize, set_target_limits, set_weight_ceiling, shrink_to_target, weight_ceiling,
};
pub(super) use shared_load::{Leader, Role, join_load};
pub(super) use state::{Engine, Settings};
pub(crate) use stats::StripeStats;
pub(super) use stats::{oldest_stamp, reset_stats, stats, stripe_stats};
pub(crate) use write::PutResult;
pub(super) use write::{put, remove};
