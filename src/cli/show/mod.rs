//! What the commands print, and where.
//!
//! | module | job |
//! |---|---|
//! | `replies`, `health`, `caches` | entries, snapshots and outcomes; a node's state in a few words; its caches |
//! | `output`, `destination`, `failure` | standard output; pipes in place of files; errors and exit statuses |
//! | `format`, `escape`, `progress` | tables and numbers; text that is safe for a terminal; progress bars |

mod caches;
pub(crate) mod destination;
mod escape;
pub(crate) mod failure;
mod format;
pub(crate) mod health;
mod output;
mod progress;
mod replies;

pub(super) use caches::{cache_json, caches_json, caches_table, sum_caches};
pub(super) use destination::Stream;
pub(super) use escape::{escape, is_misread_as_line, quote, to_json};
pub(super) use failure::{Failure, note, warn};
pub(super) use format::{bar, duration, percent, table, timestamp};
pub(super) use output::Output;
pub(super) use progress::{byte_progress, open_snapshot, open_with_progress, spinner, spinning};
pub(super) use replies::{
    NOT_FOUND, add_entry, conclude, contents, created_at, done, key_json, on_one_line,
    snapshot_json, time_left,
};
