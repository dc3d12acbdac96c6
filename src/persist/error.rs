//! What saving and loading can report.

use std::io;

/// Why a snapshot was not saved or loaded. A load that fails yields nothing, never a part.
#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum SnapshotError {
    /// Reading or writing failed.
    #[error(transparent)]
    Io(#[from] io::Error),
    /// The bytes are not what a save wrote.
    #[error("damaged at byte {offset}: {reason}")]
    #[non_exhaustive]
    Damaged {
        /// Where the part that failed its check begins.
        offset: u64,
        /// Which check failed.
        reason: String,
    },
    /// A later release of warmcache wrote the file.
    #[error("written in format version {found}, but this release reads only up to {supported}")]
    #[non_exhaustive]
    NewerFormat {
        /// The file's version.
        found: u32,
        /// The newest version that this release reads.
        supported: u32,
    },
    /// A key or value could not be serialized.
    #[error("cannot encode an entry: {0}")]
    Encode(String),
    /// The file is intact, but its entries are not of these key and value types.
    #[error("cannot decode an entry; was it saved with other key or value types? {0}")]
    Decode(String),
    /// The saved cache had a weigher and a weight limit, and the builder has no weigher.
    ///
    /// To load it with no weight limit, set only `max_capacity`. A file of format version 1 or 2
    /// that has an entry limit, such as a server's, loads that way by default.
    #[error(
        "the saved cache was limited by weight: load it with a weigher, or with only max_capacity"
    )]
    NeedsWeigher,
    /// The builder's settings are invalid.
    #[error(transparent)]
    Config(#[from] crate::cache::Error),
}

impl SnapshotError {
    pub(crate) fn damaged(offset: u64, reason: impl Into<String>) -> Self {
        Self::Damaged { offset, reason: reason.into() }
    }

    /// Whether the fault is in the file's bytes, for a reader that knows their types.
    pub(crate) fn is_damage(&self) -> bool {
        matches!(self, Self::Damaged { .. } | Self::Decode(_))
    }
}

/// Adds what was being done, and to which file, to an I/O error.
pub(crate) fn io_context(action: &str, path: &std::path::Path) -> impl Fn(io::Error) -> io::Error {
    move |error| {
        io::Error::new(error.kind(), format!("cannot {action} {}: {error}", path.display()))
    }
}

/// For writing the server's own types, where only the disk or the network can fail.
#[cfg(feature = "server")]
pub(crate) fn into_io(error: SnapshotError) -> io::Error {
    match error {
        SnapshotError::Io(error) => error,
        other => io::Error::other(other),
    }
}
