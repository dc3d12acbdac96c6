//! Files: the snapshot format, and for the server the journal and the directory that holds both.
//! Knows the core and nothing above it.

mod codec;
#[cfg(feature = "server")]
pub(crate) mod directory;
#[cfg(feature = "server")]
pub(crate) mod disk;
mod error;
mod frame;
#[cfg(feature = "server")]
pub(crate) mod journal;
mod save_load;
#[cfg(all(test, feature = "server"))]
pub(crate) mod simulated_disk;
pub(crate) mod snapshot;

pub use error::SnapshotError;
#[cfg(fuzzing)]
pub(crate) use frame::reseal;
#[cfg(feature = "server")]
pub(crate) use {codec::RawBytes, save_load::replace_file};
