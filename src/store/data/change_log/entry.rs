//! What a batch of the log holds: one entry after another, in bincode.

use serde::{Deserialize, Serialize};

use crate::persist::journal::Change;
use crate::persist::{SnapshotError, codec};

/// The order of the variants and fields is part of the protocol between nodes. Dates are by
/// [`super::ChangeLog::date`].
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Logged<'a> {
    /// It has become the most recently used.
    Read(&'a str),
    /// An eviction is a removal, and comes before the put that it made room for.
    #[serde(borrow)]
    Change(Change<'a>),
    /// A get has put its deadline off.
    Extension {
        key: &'a str,
        expires_at: u64,
    },
    /// W-TinyLFU's share for its window, as the bits of a float.
    Window(u64),
    /// The entries that follow are for this cache. Each batch with any entries begins with one.
    Cache(&'a str),
    /// With the bytes of its file `settings`.
    Created(Vec<u8>),
    Deleted,
    /// W-TinyLFU's hint for an entry that has just come from another shard.
    History {
        key: &'a str,
        hint: u8,
    },
}

impl<'a> Logged<'a> {
    #[inline]
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        codec::encode(self, out).expect("strings and numbers always encode into memory");
    }

    pub fn decode_all(mut batch: &'a [u8]) -> Result<Vec<Self>, SnapshotError> {
        let mut all = Vec::with_capacity(batch.len() / 32);
        while !batch.is_empty() {
            all.push(codec::decode(&mut batch)?);
        }
        Ok(all)
    }

    /// Empty unless it is about one key.
    #[inline]
    pub(in crate::store) fn key(&self) -> &'a str {
        match *self {
            Self::Read(key) | Self::Extension { key, .. } | Self::History { key, .. } => key,
            Self::Change(Change::Put { key, .. } | Change::SetTtl { key, .. }) => key,
            Self::Change(Change::Tagged { key, .. } | Change::Remove { key }) => key,
            _ => "",
        }
    }
}
