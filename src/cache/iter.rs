//! Copies of the entries, from most to least recently used.

use std::fmt;
use std::iter::FusedIterator;
use std::sync::Arc;

use super::engine::{self, Engine, Listing};
use super::error::ConcurrentModification;
use super::handle::Cache;

/// A copy of a cache's entries, most recently used first. See [`Cache::entry_iter`].
pub struct EntryIter<K, V> {
    engine: Arc<Engine<K, V>>,
    /// `None` once it has ended.
    listing: Option<Listing<(K, V)>>,
}

impl<K, V> Iterator for EntryIter<K, V> {
    type Item = Result<(K, V), ConcurrentModification>;

    fn next(&mut self) -> Option<Self::Item> {
        let listing = self.listing.as_mut()?;
        let item = if engine::changed_since(&self.engine, listing.version) {
            Some(Err(ConcurrentModification))
        } else {
            listing.next().map(|listed| Ok(listed.data))
        };
        if !matches!(item, Some(Ok(_))) {
            self.listing = None;
        }
        item
    }
}

impl<K, V> FusedIterator for EntryIter<K, V> {}

impl<K, V> fmt::Debug for EntryIter<K, V> {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("EntryIter").finish_non_exhaustive()
    }
}

impl<K: Clone, V, S> Cache<K, V, S> {
    /// An independent copy of the keys, most recently used first.
    pub fn keys_snapshot(&self) -> Vec<K> {
        engine::list(&self.engine, |key, _| Some(key.clone())).map(|listed| listed.data).collect()
    }
}

impl<K: Clone, V: Clone, S> Cache<K, V, S> {
    /// Iterates over a copy of the entries, most recently used first.
    ///
    /// Once the contents change (a put, remove, clear, eviction, expiry or TTL change; not a get),
    /// the next item is [`ConcurrentModification`], and then the iterator ends. With an idle time,
    /// each entry's expiry is fixed at the copy: later gets do not put it off.
    pub fn entry_iter(&self) -> EntryIter<K, V> {
        EntryIter { engine: self.engine.clone(), listing: Some(engine::list_entries(&self.engine)) }
    }
}

impl<K: Clone + fmt::Debug, V: Clone + fmt::Debug, S> fmt::Debug for Cache<K, V, S> {
    /// The entries, most recently used first.
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter
            .debug_map()
            .entries(engine::list_entries(&self.engine).map(|listed| listed.data))
            .finish()
    }
}
