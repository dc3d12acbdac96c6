//! The keys that were used or removed since a copy of the cache was last brought up to date.

use std::collections::HashSet;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;

use super::ops::Op;
use super::record::Record;

/// So that threads seldom meet, and growing one set takes a caller little time.
const SHARDS: usize = 64;

pub(crate) struct ChangedKeys {
    is_on: AtomicBool,
    /// Without their values, which could otherwise be kept long after they have left the cache.
    shards: [Mutex<HashSet<Record>>; SHARDS],
}

impl Default for ChangedKeys {
    fn default() -> Self {
        Self { is_on: AtomicBool::new(false), shards: std::array::from_fn(|_| Mutex::default()) }
    }
}

impl ChangedKeys {
    pub(in crate::store) fn start(&self) {
        self.is_on.store(true, Relaxed);
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    pub(in crate::store) fn stop(&self) {
        self.is_on.store(false, Relaxed);
        self.take().for_each(drop);
    }

    /// For operations that are about to run. No freeze may come between this and them.
    #[inline]
    pub(in crate::store) fn note_all(&self, ops: &[Op]) {
        if self.is_on() {
            ops.iter().filter(|op| op.can_change_entry()).for_each(|op| self.insert(op.key()));
        }
    }

    #[inline]
    pub(in crate::store) fn note(&self, record: &Record) {
        if self.is_on() {
            self.insert(record.key());
        }
    }

    #[cold]
    fn insert(&self, key: &str) {
        let mut shard = self.shards[crc32fast::hash(key.as_bytes()) as usize % SHARDS].lock();
        if !shard.contains(key) {
            shard.extend(Record::new(key, None));
        }
    }

    pub fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().len()).sum()
    }

    /// Empties it at once, however many there are.
    pub(in crate::store) fn take(&self) -> impl Iterator<Item = Record> + use<> {
        self.shards.each_ref().map(|shard| std::mem::take(&mut *shard.lock())).into_iter().flatten()
    }
}
