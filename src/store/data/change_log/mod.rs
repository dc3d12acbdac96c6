//! [`ChangeLog`]: what a primary does to its caches, in order, on its way to the standby.
//!
//! A write is applied at once, and the server holds its reply until the standby has confirmed its
//! batch. Reads are logged too, for the order, but nobody waits for those.
//!
//! Lock order: the journal's lock, the gate, the log's, and then the keys'.
//!
//! | module | job |
//! |---|---|
//! | `log` | the log as the stores and the sender share it |
//! | `evictions` | which entries a put has evicted |
//! | `batches`, `entry` | the batches that are unconfirmed; what they hold |

mod batches;
mod entry;
mod evictions;
mod log;

pub(crate) use entry::Logged;
pub(super) use evictions::{note_eviction, with_evictions};
pub(crate) use log::{Appender, ChangeLog};
