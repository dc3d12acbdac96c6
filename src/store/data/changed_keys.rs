//! The keys that were used or removed since a copy of the cache was last brought up to date.
//!
//! The notes have a budget. Reads can never spend it: past an eighth of it in one round they are not
//! noted, and the copy finds them by their stamps. Writes are slowed as it fills. If it is spent even so, the
//! copy is given up.

use std::collections::HashMap;
use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use arc_swap::ArcSwapOption;
use parking_lot::Mutex;
use tracing::{info, warn};

use super::ops::Op;
use super::record::Record;
use crate::budget::{Budget, Charge};
use crate::cache::{Clock, Moment};
use crate::slot::SlotSet;

/// So that threads seldom meet, and growing one set takes a caller little time.
const SHARDS: usize = 64;
/// What a note takes beside its key's bytes, here and in the round that sends it.
const NOTE_COST: u64 = 80;
/// A write is delayed by nothing when the budget is half spent, and by this when all of it is.
const LONGEST_DELAY: Duration = Duration::from_millis(250);
/// How long a write waits for a round to make room for its notes.
const LONGEST_WAIT: Duration = Duration::from_millis(750);
/// How long writes may be slowed without a break.
const LONGEST_SLOWDOWN: Duration = Duration::from_secs(30);

pub(crate) struct ChangedKeys {
    is_on: AtomicBool,
    shards: [Mutex<Shard>; SHARDS],
    budget: Arc<Budget>,
    /// A bound of this copy's own, which counts if it is below the budget's.
    limit: AtomicU64,
    has_unnoted_reads: AtomicBool,
    /// Writes wait for as long as it takes, rather than end the copy.
    holds_writes: AtomicBool,
    slowed_until: Mutex<Moment>,
    /// For a copy of some slots only.
    slots: ArcSwapOption<SlotSet>,
    clock: Clock,
}

struct Shard {
    /// Without their values, which could otherwise be kept long after they have left the cache.
    keys: HashMap<Record, Change>,
    charge: Charge,
}

#[derive(Clone, Copy, PartialEq)]
pub(in crate::store) enum Change {
    Read,
    Written,
}

/// The notes of one round. They are charged until this is dropped.
pub(in crate::store) struct Notes {
    shards: [Shard; SHARDS],
    pub has_unnoted_reads: bool,
}

impl Notes {
    pub fn drain(&mut self) -> impl Iterator<Item = (Record, Change)> {
        self.shards.iter_mut().flat_map(|shard| std::mem::take(&mut shard.keys))
    }
}

impl Shard {
    fn new(budget: &Arc<Budget>) -> Self {
        Self { keys: HashMap::new(), charge: budget.charge(0) }
    }
}

/// For the copy.
impl ChangedKeys {
    pub fn new(budget: Arc<Budget>, clock: Clock) -> Self {
        let (is_on, limit, has_unnoted_reads, holds_writes, slots) = Default::default();
        let shards = std::array::from_fn(|_| Shard::new(&budget).into());
        let slowed_until = Moment::NEVER.into();
        Self {
            is_on,
            shards,
            budget,
            limit,
            has_unnoted_reads,
            holds_writes,
            slowed_until,
            slots,
            clock,
        }
    }

    /// Nothing may be running.
    pub(in crate::store) fn start(&self, limit: u64, holds_writes: bool, slots: Option<SlotSet>) {
        drop(self.take());
        self.slots.store(slots.map(Arc::new));
        self.limit.store(limit, Relaxed);
        self.holds_writes.store(holds_writes, Relaxed);
        *self.slowed_until.lock() = Moment::NEVER;
        self.is_on.store(true, Relaxed);
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(Relaxed)
    }

    /// Fails once the copy has been given up.
    pub(in crate::store) fn check(&self) -> io::Result<()> {
        let message = "the cache changed faster than it could be copied, and the changes had no \
                       more room in memory; try again with fewer writes, and no backup running";
        if self.is_on() { Ok(()) } else { Err(io::Error::new(io::ErrorKind::OutOfMemory, message)) }
    }

    pub(in crate::store) fn stop(&self) {
        self.is_on.store(false, Relaxed);
        drop(self.take());
    }

    pub(in crate::store) fn len(&self) -> usize {
        self.shards.iter().map(|shard| shard.lock().keys.len()).sum()
    }

    pub(in crate::store) fn has_unnoted_reads(&self) -> bool {
        self.has_unnoted_reads.load(Relaxed)
    }

    /// Empties it at once, however many there are.
    pub(in crate::store) fn take(&self) -> Notes {
        let take = |it: &Mutex<_>| std::mem::replace(&mut *it.lock(), Shard::new(&self.budget));
        let has_unnoted_reads = self.has_unnoted_reads.swap(false, Relaxed);
        Notes { shards: self.shards.each_ref().map(take), has_unnoted_reads }
    }
}

/// For operations.
impl ChangedKeys {
    /// For operations that are about to run. No freeze may come between this and them.
    #[inline]
    pub(in crate::store) fn note_all(&self, ops: &[Op]) {
        if self.is_on() {
            // A shard that takes slots lets entries expire meanwhile, so an extension needs its value.
            let is_of_slots = self.slots.load().is_some();
            for op in ops.iter().filter(|op| op.can_change_entry()) {
                let is_read = takes_only_a_stamp(op) && !(is_of_slots && op.extends_ttl());
                self.insert(op.key(), if is_read { Change::Read } else { Change::Written });
            }
        }
    }

    #[inline]
    pub(in crate::store) fn note(&self, record: &Record) {
        if self.is_on() {
            self.insert(record.key(), Change::Written);
        }
    }

    #[inline]
    pub(super) fn note_key(&self, key: &str, change: Change) {
        if self.is_on() {
            self.insert(key, change);
        }
    }

    #[cold]
    fn insert(&self, key: &str, change: Change) {
        if change == Change::Read && self.has_unnoted_reads.load(Relaxed)
            || self.slots.load().as_ref().is_some_and(|slots| !slots.has_key(key))
        {
            return;
        }
        let mut shard = self.shards[crc32fast::hash(key.as_bytes()) as usize % SHARDS].lock();
        if let Some(noted) = shard.keys.get_mut(key) {
            if change == Change::Written {
                *noted = change;
            }
            return;
        }
        let (cost, limit) = (key.len() as u64 + NOTE_COST, self.limit());
        let total = self.budget.used() + cost;
        if change == Change::Read
            && (total > limit || shard.charge.amount() > limit / 8 / SHARDS as u64)
        {
            self.has_unnoted_reads.store(true, Relaxed);
        } else if total > limit {
            self.give_up();
        } else if self.is_on() {
            let charged = shard.charge.amount();
            shard.charge.resize(charged + cost);
            shard.keys.extend(Record::new(key, None).map(|key| (key, change)));
        }
    }

    /// Whether `ops`, which have waited this long, must wait longer.
    pub(in crate::store) fn holds_up(&self, ops: &[Op], waited: Duration) -> bool {
        // A put may evict another key.
        let cost = |op: &Op| 2 * (op.key().len() as u64 + NOTE_COST);
        let cost: u64 = ops.iter().filter(|op| op.is_write()).map(cost).sum();
        if cost == 0 || !self.is_on() {
            return false;
        }
        let (used, limit) = (self.budget.used(), self.limit());
        let pressure = (2.0 * used as f64 / limit as f64 - 1.0).clamp(0.0, 1.0);
        let fits = used + cost.min(limit / 2) <= limit;
        let is_too_long = self.track_slowdown(pressure > 0.0) || !fits && waited >= LONGEST_WAIT;
        if is_too_long && !self.holds_writes.load(Relaxed) {
            self.give_up();
            return false;
        }
        !fits || waited < LONGEST_DELAY.mul_f64(pressure)
    }

    pub(in crate::store) fn slows_writes(&self) -> bool {
        self.is_on() && self.budget.used() > self.limit() / 2
    }

    /// Returns whether writes have been slowed for too long.
    fn track_slowdown(&self, is_slowed: bool) -> bool {
        let mut until = self.slowed_until.lock();
        if !is_slowed {
            *until = Moment::NEVER;
        } else if *until == Moment::NEVER {
            info!("the copy's changes are filling their memory; slowing writes down");
            *until = self.clock.deadline(Some(LONGEST_SLOWDOWN));
        }
        self.clock.has_passed(*until)
    }

    fn limit(&self) -> u64 {
        self.limit.load(Relaxed).min(self.budget.limit()).max(1)
    }

    fn give_up(&self) {
        if self.is_on.swap(false, Relaxed) {
            self.budget.note_refusal();
            warn!("giving the running copy up: its changes have no more room in memory");
        }
    }
}

/// A get that is repeated after a wait takes no stamp, and can still extend a TTL.
fn takes_only_a_stamp(op: &Op) -> bool {
    matches!(op, Op::Get { options, .. } if options.as_ref().is_none_or(|it| !it.is_repeat || it.extend_ttl.is_none()))
}
