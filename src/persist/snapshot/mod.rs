//! Snapshots: a cache's entries in MRU→LRU order, as a file. Rounds of updates may follow them.
//!
//! | module | job |
//! |---|---|
//! | `capture`, `load` | from a cache, and into one |
//! | `shares` | making one snapshot of several, and several of one |
//! | `write`, `read`, `intake` | the blocks; which of them there is memory for |
//! | `layout`, `pairs` | the bytes in them; those of the keys and values |

mod capture;
mod intake;
mod layout;
mod load;
mod pairs;
mod read;
#[cfg(feature = "server")]
mod shares;
mod write;

pub(crate) use capture::Capture;
pub(crate) use intake::RoomCheck;
pub(crate) use layout::{Header, RoundEnd, Rounds, SnapshotEntry};
pub(crate) use load::{Load, TagKeeper};
pub(crate) use read::Reader;
#[cfg(feature = "server")]
pub(crate) use shares::{merge, split};
pub(crate) use write::{Writer, encode_start, write};
