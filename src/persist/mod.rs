//! File formats and the disk. Knows only the cache. docs/formats.md gives the bytes.
//!
//! | module | job |
//! |---|---|
//! | `open`, `saver` | the library's cache that loads and saves itself |
//! | `save_load` | the library's `save` and `load` |
//! | `journal` | the changes since a snapshot, in segment files |
//! | `disk` | the server's data directory, on a real or a simulated disk |
//! | `snapshot` | a cache's entries as one file |
//! | `shape` | the types that a snapshot was saved with, and checking others against them |
//! | `replace`, `sync` | replacing a file whole; syncing a directory |
//! | `frame`, `codec`, `tags`, `error` | checksummed blocks; keys, values and tags as bytes; what can go wrong |

pub(crate) mod codec;
#[cfg(feature = "server")]
pub(crate) mod disk;
mod error;
mod frame;
#[cfg(feature = "server")]
pub(crate) mod journal;
mod open;
mod replace;
mod save_load;
mod saver;
mod shape;
pub(crate) mod snapshot;
mod sync;
pub(crate) mod tags;

pub(crate) use codec::RawBytes;
pub use error::SnapshotError;
#[cfg(feature = "server")]
pub(crate) use error::into_io;
#[cfg(fuzzing)]
pub(crate) use frame::reseal;
pub use open::PersistentCache;
pub(crate) use replace::replace_file;
pub use saver::SaveOptions;
