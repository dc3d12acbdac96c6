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
//! | `stats` | the counters |
//!
//! | state | job |
//! |---|---|
//! | `state` | [`Engine`]: the stripes, their locks, and the parts below |
//! | `eviction_state`, `oldest_stamps` | what the eviction lock guards |
//! | `deadlines`, `published_limits` | the earliest deadlines, and the limits that users see |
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
mod oldest_stamps;
mod prepared;
mod published_limits;
mod read;
mod removals;
mod resize;
mod shared_load;
mod state;
mod stats;
mod walk;
mod write;

pub(super) use bulk_load::BulkLoad;
pub(crate) use catch_up::{Summary, Update};
pub(super) use catch_up::{locate, summarize, upcoming_stamp};
pub(super) use claims::claim;
pub(super) use clear::{clear, clear_where};
pub(super) use expiry::{reclaim_expired, set_deadline};
pub(crate) use listing::{Fingerprint, ListedEntry, Listing, Version};
pub(super) use listing::{changed_since, fingerprint, list, list_entries};
pub(super) use prepared::Prepared;
pub(super) use read::{get, peek, prefetch};
pub(super) use resize::{resize, set_target_limits, shrink_to_target};
pub(super) use shared_load::{Role, join_load};
pub(super) use state::{Engine, Settings};
pub(crate) use stats::StripeStats;
pub(super) use stats::{reset_stats, stats, stripe_stats};
pub(crate) use write::PutResult;
pub(super) use write::{put, remove};
