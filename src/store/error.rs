//! What the store can refuse.

use std::io;
use std::sync::Arc;

use crate::cache::Error;
use crate::cache_name::CacheName;
use crate::persist::SnapshotError;

#[derive(Clone, Debug, thiserror::Error)]
pub(crate) enum StoreError {
    #[error("the server is shutting down")]
    Closed,
    #[error("the cache has been deleted")]
    Deleted,
    #[error(
        "there is no cache named {0:?}; `warmcache cache list` shows an admin those that there are"
    )]
    NoSuchCache(String),
    #[error("name: the cache {0} exists already")]
    CacheExists(CacheName),
    #[error("the server has {0} named caches, which is the most that it can have")]
    TooManyCaches(usize),
    #[error("name: the default cache cannot be deleted; Clear empties it")]
    IsDefault,
    /// Only for a moment. Nothing was run.
    #[error("the cache is being copied")]
    Paused,
    /// Nothing was run.
    #[error("this node is not the cluster's primary")]
    NotPrimary,
    /// Nothing was run.
    #[error("the slot belongs to another shard, or is moving")]
    Elsewhere,
    #[error(
        "the standby must leave the cluster's record before a restore, and it has not; is the coordinator down?"
    )]
    StandbyStays,
    #[error("its deadline passed or its caller left while it waited, so it was not run")]
    Abandoned,
    #[error("the memory limit has no room for another listing now; try again when one has ended")]
    NoRoomForListing,
    #[error("value: the entry takes {bytes} bytes with its overhead, but max_bytes is {max_bytes}")]
    TooLarge { bytes: u64, max_bytes: u64 },
    #[error("{0}")]
    Limit(Error),
    #[error("key: its value must be a 64-bit integer in plain decimal, such as -12, but is {0}")]
    NotACounter(String),
    #[error("delta: adding {delta} to {value} would overflow a signed 64-bit integer")]
    Overflow { value: i64, delta: i64 },
    #[error("the journal cannot be written, so nothing was changed: {0}")]
    Journal(Arc<io::Error>),
    #[error("cannot save a snapshot: {0}")]
    Save(Arc<io::Error>),
    #[error("cannot restore {name}: {error}")]
    Restore { name: String, error: Arc<SnapshotError> },
    #[error(
        "name: there is no snapshot {0:?}; ListSnapshots or `warmcache snapshots` gives the names"
    )]
    NoSuchSnapshot(String),
    #[error(
        "the server keeps no snapshots, as it runs with --no-persistence; `warmcache backup FILE` and `warmcache restore FILE` need none"
    )]
    NotPersistent,
    #[error("there is no snapshot to restore")]
    NoSnapshots,
    #[error("{0}")]
    Directory(Arc<io::Error>),
}

impl StoreError {
    pub(super) fn journal(error: io::Error) -> Self {
        Self::Journal(error.into())
    }

    pub(super) fn directory(error: io::Error) -> Self {
        Self::Directory(error.into())
    }

    /// `name` may be any bytes that a caller sent.
    pub fn no_such_cache(name: &[u8]) -> Self {
        Self::NoSuchCache(String::from_utf8_lossy(&name[..name.len().min(100)]).into())
    }

    pub(super) fn restore(name: &str, error: SnapshotError) -> Self {
        Self::Restore { name: name.into(), error: error.into() }
    }
}

impl From<Error> for StoreError {
    fn from(error: Error) -> Self {
        match error {
            Error::TooHeavy { weight, max_weight } => {
                Self::TooLarge { bytes: weight, max_bytes: max_weight }
            }
            other => Self::Limit(other),
        }
    }
}
