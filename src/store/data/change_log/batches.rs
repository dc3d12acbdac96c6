//! The batches that the follower has not confirmed, and the one that is being filled.

use std::collections::VecDeque;

use bytes::Bytes;

use super::entry::Logged;
use crate::budget::Charge;
use crate::cache::{Clock, KeyHash, Moment};
use crate::cache_name::CacheName;

/// A batch is sealed with the entry that takes it past this.
const FULL_LEN: usize = 256 << 10;
/// Reads are sent without waiting for a heartbeat once there are this many bytes of them.
const WORTH_SENDING: usize = 64 << 10;
/// Keys share this many marks. A read that shares one with an unconfirmed write waits needlessly.
const MARKS: usize = 1 << 14;

#[derive(Clone)]
pub(crate) struct Batch {
    pub number: u64,
    pub sealed_at: Moment,
    pub entries: Bytes,
    /// What the entries that it stores weigh.
    pub weight: u64,
    read_len: usize,
}

pub(super) struct Batches {
    /// Of the open batch.
    pub number: u64,
    open: Vec<u8>,
    cache: Option<CacheName>,
    pub open_weight: u64,
    open_read_len: usize,
    /// A caller waits for the open batch.
    is_urgent: bool,
    sealed: VecDeque<Batch>,
    sealed_len: usize,
    pub confirmed: u64,
    /// Of the reads in all of them.
    pub read_len: usize,
    /// By the hash of a key, the last batch that changed it; and the last that changed many keys.
    marks: Box<[u64]>,
    wide_mark: u64,
    pub charge: Charge,
    clock: Clock,
}

impl Batches {
    pub fn new(charge: Charge, clock: Clock) -> Self {
        Self {
            number: 1,
            open: Vec::new(),
            cache: None,
            open_weight: 0,
            open_read_len: 0,
            is_urgent: false,
            sealed: VecDeque::new(),
            sealed_len: 0,
            confirmed: 0,
            read_len: 0,
            marks: vec![0; MARKS].into(),
            wide_mark: 0,
            charge,
            clock,
        }
    }

    /// Call this before entries for `cache` are pushed.
    #[inline]
    pub fn turn_to(&mut self, cache: &CacheName) {
        if self.cache.as_ref() != Some(cache) {
            self.cache = Some(cache.clone());
            if !self.open.is_empty() {
                Logged::Cache(cache.as_str()).encode(&mut self.open);
            }
        }
    }

    #[inline]
    pub fn push(&mut self, entry: &Logged<'_>) {
        if self.open.len() >= FULL_LEN {
            self.seal();
        }
        if let (true, Some(cache)) = (self.open.is_empty(), &self.cache) {
            Logged::Cache(cache.as_str()).encode(&mut self.open);
        }
        entry.encode(&mut self.open);
    }

    #[inline]
    pub fn push_read(&mut self, key: &str) {
        self.push(&Logged::Read(key));
        self.open_read_len += key.len() + 2;
        self.read_len += key.len() + 2;
    }

    /// For a change that has just been pushed: to the key with this hash, or else to many keys.
    #[inline]
    pub fn mark(&mut self, hash: Option<KeyHash>) {
        match hash {
            Some(hash) => self.marks[hash.bits() as usize % MARKS] = self.number,
            None => self.wide_mark = self.number,
        }
    }

    #[inline]
    pub fn is_unconfirmed(&self, hash: KeyHash) -> bool {
        self.wide_mark > self.confirmed || self.marks[hash.bits() as usize % MARKS] > self.confirmed
    }

    pub fn hurry(&mut self) {
        self.is_urgent = true;
    }

    pub fn is_due(&self) -> bool {
        self.is_urgent || self.open.len() >= WORTH_SENDING
    }

    pub fn len(&self) -> usize {
        self.sealed_len + self.open.len()
    }

    pub fn seal(&mut self) -> Batch {
        // A copy has no spare capacity, which the budget would not count.
        let entries = match self.open.capacity() > 4 * FULL_LEN {
            true => std::mem::take(&mut self.open).into_boxed_slice().into(),
            false => Bytes::copy_from_slice(&self.open),
        };
        self.open.clear();
        // Nor does it count this buffer, so one large value must not leave it large.
        self.open.shrink_to(WORTH_SENDING.max(4 * entries.len()));
        self.sealed_len += entries.len();
        let batch = Batch {
            number: self.number,
            sealed_at: self.clock.now(),
            entries,
            weight: std::mem::take(&mut self.open_weight),
            read_len: std::mem::take(&mut self.open_read_len),
        };
        (self.number, self.is_urgent) = (self.number + 1, false);
        self.sealed.push_back(batch.clone());
        batch
    }

    pub fn first_after(&self, number: u64) -> Option<&Batch> {
        self.sealed.get(self.sealed.partition_point(|batch| batch.number <= number))
    }

    /// Returns when the batch with this number was sealed, unless that was confirmed before.
    pub fn confirm(&mut self, number: u64) -> Option<Moment> {
        let mut sealed_at = None;
        while let Some(batch) = self.sealed.pop_front_if(|batch| batch.number <= number) {
            self.sealed_len -= batch.entries.len();
            self.read_len -= batch.read_len;
            self.confirmed = batch.number;
            sealed_at = (batch.number == number).then_some(batch.sealed_at);
        }
        self.charge.resize(self.len() as u64);
        sealed_at
    }

    /// Whether any entry is unconfirmed, or a caller waits for the open batch.
    pub fn has_backlog(&self) -> bool {
        self.is_urgent || self.len() > 0
    }

    /// Counts all so far as confirmed, and returns the last one's number.
    pub fn forget(&mut self) -> u64 {
        let last = self.seal().number;
        self.confirm(last);
        self.open = Vec::new();
        last
    }
}
