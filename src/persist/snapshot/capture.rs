//! A cache's entries, copied and ready to be written at leisure.

use std::io::Write;

use serde::Serialize;

use super::layout::{Header, SnapshotEntry};
use super::write::write;
use crate::cache::{Cache, ClockReading, Expiry, Listing};
use crate::persist::error::SnapshotError;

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
        Self::dated(cache, cache.raw().clock().reading())
    }

    /// `taken_at` turns its deadlines into dates.
    pub fn dated<S>(cache: &Cache<K, V, S>, taken_at: ClockReading) -> Self {
        let listing = cache.raw().list_entries();
        let header = Header {
            created_at: taken_at.wall,
            limits: listing.limits,
            entries: listing.len() as u64,
            weighed: cache.raw().has_weigher(),
            policy: listing.policy,
            window_share: listing.window_share,
            encoding: None,
            has_tags: false,
        };
        Self { header, listing, taken_at, prefetch: cache.raw().key_prefetcher() }
    }

    /// Leaves out the entries for which `keep` returns false, which makes the header's count too high.
    pub fn retain(&mut self, keep: impl FnMut(&mut (K, V), &mut Expiry) -> bool) {
        self.listing.retain(keep);
    }

    /// With only the keys that are wanted. Call it before any entry is taken.
    pub fn only(mut self, is_wanted: impl Fn(&K) -> bool) -> Self {
        self.listing.retain(|(key, _), _| is_wanted(key));
        self.header.entries = self.listing.len() as u64;
        self
    }

    /// Returns the number of bytes written.
    pub fn write_to(self, out: impl Write) -> Result<u64, SnapshotError> {
        let header = self.header;
        write(out, &header, self)
    }
}

/// Most recently used first.
impl<K, V> Iterator for Capture<K, V> {
    type Item = SnapshotEntry<K, V>;

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let listed = self.listing.next_prefetching(|(key, _)| (self.prefetch)(key))?;
        Some(SnapshotEntry {
            key: listed.data.0,
            value: listed.data.1,
            expires_at: self.taken_at.to_wall(listed.expiry.deadline),
            idle_until: self.taken_at.to_wall(listed.expiry.idle_until),
            hint: listed.hint,
            tags: None,
        })
    }
}
