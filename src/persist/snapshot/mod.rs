//! Snapshots: a cache's entries in MRU→LRU order, as a file.

mod layout;
mod read;
mod write;

use std::hash::{BuildHasher, Hash};
use std::io::{Read, Write};

pub(crate) use layout::{Header, SnapshotEntry};
pub(crate) use read::Reader;
use serde::Serialize;
use serde::de::DeserializeOwned;
pub(crate) use write::write;

use super::error::SnapshotError;
use crate::cache::{Cache, CacheBuilder, ClockReading, Item, Limits, Listing, UnixNanos};

/// A cache's entries, copied and ready to be written at leisure.
pub(crate) struct Capture<K, V> {
    pub header: Header,
    listing: Listing<(K, V)>,
    taken_at: ClockReading,
    prefetch: fn(&K),
}

impl<K, V> Capture<K, V>
where
    K: Clone + Serialize,
    V: Clone + Serialize,
{
    pub fn of<S>(cache: &Cache<K, V, S>) -> Self {
        let taken_at = cache.raw().clock().reading();
        let listing = cache.raw().list_entries();
        let header = Header {
            created_at: taken_at.wall,
            limits: listing.limits,
            entries: listing.len() as u64,
            weighed: cache.raw().has_weigher(),
            policy: listing.policy,
            window_share: listing.window_share,
        };
        Self { header, listing, taken_at, prefetch: cache.raw().key_prefetcher() }
    }

    /// Returns the number of bytes written.
    pub fn write_to(self, out: impl Write) -> Result<u64, SnapshotError> {
        let (mut listing, prefetch) = (self.listing, self.prefetch);
        let listed = std::iter::from_fn(move || listing.next_prefetching(|(key, _)| prefetch(key)));
        let entries = listed.map(move |listed| SnapshotEntry {
            key: listed.data.0,
            value: listed.data.1,
            expires_at: self.taken_at.to_wall(listed.deadline),
            hint: listed.hint,
        });
        write(out, &self.header, entries)
    }
}

impl<R: Read> Reader<R> {
    /// Builds a cache of the entries, with the snapshot's limits and policy wherever `builder` has
    /// none. It is taken to be no earlier than `not_before`, or than the snapshot's own time.
    pub fn into_cache<K, V, S>(
        self,
        builder: CacheBuilder<K, V, S>,
        not_before: UnixNanos,
    ) -> Result<Cache<K, V, S>, SnapshotError>
    where
        K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
        V: DeserializeOwned + Send + Sync + 'static,
        S: BuildHasher + Sync,
    {
        let has_own_limit = builder.has_limit();
        let cache = builder.build_with_defaults(self.header.limits, self.header.policy)?;
        let needs_weigher =
            self.header.weighed && self.header.limits.max_capacity == Limits::UNLIMITED;
        if needs_weigher && !has_own_limit && !cache.raw().has_weigher() {
            return Err(SnapshotError::NeedsWeigher);
        }
        let now = cache.raw().clock().reading().not_before(not_before.max(self.header.created_at));
        let mut load = cache.raw().bulk_load(self.header.window_share);
        let prepare = |SnapshotEntry { key, value, expires_at, hint }| {
            let deadline = now.to_deadline(expires_at)?;
            Some(cache.raw().prepare(Item { key, value, deadline }, hint))
        };
        self.entries(prepare, |entries| {
            entries.into_iter().flatten().for_each(|entry| load.push(entry));
            Ok(())
        })?;
        load.finish().map_err(|_| SnapshotError::Decode("a key occurs twice".into()))?;
        Ok(cache)
    }
}
