//! What the commands print, and where.
//!
//! | module | job |
//! |---|---|
//! | `replies`, `health` | entries, snapshots and outcomes; a node's state in a few words |
//! | `output`, `destination`, `failure` | standard output; pipes in place of files; errors and exit statuses |
//! | `format`, `escape`, `progress` | tables and numbers; text that is safe for a terminal; progress bars |

pub(crate) mod destination;
mod escape;
pub(crate) mod failure;
mod format;
pub(crate) mod health;
mod output;
mod progress;
mod replies;

pub(super) use destination::Stream;
pub(super) use escape::{escape, is_misread_as_line, quote, to_json};
pub(super) use failure::{Failure, note, warn};
pub(super) use format::{bar, duration, percent, table, timestamp};
pub(super) use output::Output;
pub(super) use progress::{byte_progress, open_snapshot, open_with_progress, spinner, spinning};
pub(super) use replies::{
    NOT_FOUND, add_entry, conclude, contents, created_at, done, on_one_line, snapshot_json,
};
