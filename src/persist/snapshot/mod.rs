//! Snapshots: a cache's entries in MRU→LRU order, as a file. Rounds of updates may follow them.
//!
//! | module | job |
//! |---|---|
//! | `capture`, `load` | from a cache, and into one |
//! | `write`, `read` | the blocks |
//! | `layout`, `pairs` | the bytes in them; those of the keys and values |

mod capture;
mod layout;
mod load;
mod pairs;
mod read;
mod write;

pub(crate) use capture::Capture;
pub(crate) use layout::{Header, RoundEnd, SnapshotEntry};
pub(crate) use read::{Reader, RoomCheck};
pub(crate) use write::{Writer, encode_start, write};
