//! Sharing the last of the disk. The journal can be retired only by a snapshot, and a snapshot can
//! be made smaller only by removals, so each leaves space for the next.

use std::io;
use std::ops::RangeInclusive;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};

use crate::store::data::Op;

/// What puts leave free, for removals.
const PUT_RESERVE: u64 = 128 << 10;
/// What removals leave free, for a clear or a resize and the save after it.
const REMOVE_RESERVE: u64 = 32 << 10;
/// How far the journal grows between looks at a roomy disk, and at a tight one.
const MAX_ALLOWANCE: u64 = 16 << 20;
const TIGHT_ALLOWANCE: u64 = 64 << 10;

/// Which writes there is space for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SpaceFor {
    Nothing,
    Removals,
    All,
}

impl SpaceFor {
    pub fn admits(self, op: &Op) -> bool {
        let needed = if op.is_removal() { Self::Removals } else { Self::All };
        !op.is_write() || self >= needed
    }
}

pub(super) fn disk_is_full() -> io::Error {
    let message = "the disk is full; free some of it, or clear or shrink the cache";
    io::Error::new(io::ErrorKind::StorageFull, message)
}

/// The bytes that can be appended before the free space needs another look.
#[derive(Default)]
pub(super) struct Allowance(AtomicI64);

impl Allowance {
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed).max(0) as u64
    }

    pub fn set(&self, bytes: u64) {
        self.0.store(bytes as i64, Relaxed);
    }

    pub fn spend(&self, bytes: u64) {
        self.0.fetch_sub(bytes as i64, Relaxed);
    }
}

/// About what a group of writes appends.
#[derive(Clone, Copy, Default)]
pub(crate) struct Demand {
    pub bytes: u64,
    /// The part of that which is removals.
    pub removal_bytes: u64,
}

impl Demand {
    /// A TTL change is journalled with its key and value, whose length `entry_len` gives.
    pub fn of(ops: &[Op], entry_len: impl Fn(&str) -> usize) -> Self {
        const FRAMING: usize = 16;
        let (mut bytes, mut removal_bytes) = (0, 0);
        for op in ops.iter().filter(|op| op.is_write()) {
            let data_len = op.stored_len().unwrap_or_else(|| match op {
                Op::SetTtl { key, .. } => entry_len(key),
                Op::Invalidate { tags, .. } => {
                    tags.tags().0.len() + op.slot_limit().map_or(0, |it| it.to_string().len())
                }
                _ => op.key().len(),
            });
            let len = (FRAMING + data_len) as u64;
            bytes += len;
            removal_bytes += if op.is_removal() { len } else { 0 };
        }
        Self { bytes, removal_bytes }
    }
}

/// Whether a new segment would come out of the reserves. None is made then, since each start or
/// failed save would take a little more of them.
pub(super) fn is_in_reserve(free: u64) -> bool {
    free < PUT_RESERVE
}

/// The disk as it stands before a write, in bytes.
pub(super) struct DiskSpace {
    pub free: u64,
    /// With what retiring older files would free.
    pub obtainable: u64,
    pub demand: Demand,
    pub next_snapshot: RangeInclusive<u64>,
    pub last_snapshot: u64,
    /// Since that snapshot.
    pub journal: u64,
}

impl DiskSpace {
    pub fn space_for(&self) -> SpaceFor {
        if self.free >= self.demand.bytes + PUT_RESERVE {
            SpaceFor::All
        } else if self.free >= self.demand.removal_bytes + REMOVE_RESERVE {
            SpaceFor::Removals
        } else {
            SpaceFor::Nothing
        }
    }

    /// Whether to remove older files. That is not done for a write that would still not fit.
    pub fn calls_for_retiring(&self) -> bool {
        is_in_reserve(self.free)
            || self.space_for() < SpaceFor::All
                && self.obtainable >= self.demand.bytes + PUT_RESERVE
    }

    /// Whether a snapshot will soon no longer fit, and saving one now would free a fair amount.
    pub fn calls_for_save(&self) -> bool {
        let (least, most) = self.next_snapshot.clone().into_inner();
        let replaced = self.journal + self.last_snapshot.saturating_sub(most);
        self.slack() == 0 && self.obtainable > least && replaced > REMOVE_RESERVE.max(least / 16)
    }

    /// What can be appended before any of those answers could change.
    pub fn allowance(&self) -> u64 {
        // A byte of journal may add several to the snapshot.
        let for_save = if self.slack() > 0 { self.slack() / 8 } else { TIGHT_ALLOWANCE };
        for_save.min(self.free.saturating_sub(PUT_RESERVE)).min(MAX_ALLOWANCE)
    }

    /// The space left over if the demand is written, and a snapshot is then saved.
    fn slack(&self) -> u64 {
        let incoming = if self.demand.bytes < self.obtainable { self.demand.bytes } else { 0 };
        self.obtainable.saturating_sub(self.next_snapshot.end() + 2 * incoming + PUT_RESERVE)
    }
}
