//! File formats and the disk. Knows only the cache. docs/formats.md gives the bytes.
//!
//! | module | job |
//! |---|---|
//! | `save_load` | the library's `save` and `load` |
//! | `journal` | the changes since a snapshot, in segment files |
//! | `disk` | the server's data directory, on a real or a simulated disk |
//! | `snapshot` | a cache's entries as one file |
//! | `frame`, `codec`, `error` | checksummed blocks; keys and values as bytes; what can go wrong |

mod codec;
#[cfg(feature = "server")]
pub(crate) mod disk;
mod error;
mod frame;
#[cfg(feature = "server")]
pub(crate) mod journal;
mod save_load;
pub(crate) mod snapshot;

pub(crate) use codec::RawBytes;
pub use error::SnapshotError;
#[cfg(feature = "server")]
pub(crate) use error::into_io;
#[cfg(fuzzing)]
pub(crate) use frame::reseal;
pub(crate) use save_load::replace_file;
