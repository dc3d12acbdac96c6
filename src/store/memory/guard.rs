//! [`MemoryGuard`]: measuring the process, and making the cache fit what is left.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Once};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{debug, trace, warn};

use super::compact::compact;
use super::copies::{Copies, Remaining, SharedCopy};
use super::credit::{Credit, Overdrawn};
use crate::cache::Limits;
use crate::persist::snapshot::RoomCheck;
use crate::store::changed_keys::ChangedKeys;
use crate::store::ops::Op;
use crate::store::record::{Record, RecordCache};
use crate::units::size;

/// Connections and other processes take memory without asking, so it is measured this often anyway.
const TICK: Duration = Duration::from_millis(50);
/// Lets writes go on when nothing more can be freed. Each then evicts as much as it adds.
const LEAST_CREDIT: u64 = 64 << 10;
/// What a key takes beside its bytes once a running copy has noted it, and in the copy's next round.
const CHANGED_KEY_COST: u64 = 128;
/// What looking a changed key up for a round takes. The rest of that cost is measured.
const UPDATE_COST: u64 = 72;
/// What journalling a restore takes for each entry.
const JOURNALLED_ENTRY_COST: u64 = 64;
/// A restore that has not moved for this long no longer keeps the live cache from being shed.
const RESTORE_PATIENCE: Duration = Duration::from_secs(1);

/// How long after a shortage the memory is tidied once more.
const CALM: Duration = Duration::from_millis(500);
/// Room is kept this long for another burst of writes as large as the largest.
const BURST_MEMORY: Duration = Duration::from_secs(60);

/// The process, as the server measures it.
pub(crate) trait Process: Send + Sync {
    fn usage(&self) -> Usage;
    /// Returns all free memory to the system.
    fn trim(&self);
}

/// All in bytes.
pub(crate) struct Usage {
    pub limit: u64,
    /// By this process, and by any others under the same limit.
    pub used: u64,
    /// The most that requests and replies can take, and what they take now.
    pub in_flight_limit: u64,
    pub in_flight: u64,
}

pub(crate) struct MemoryGuard {
    process: Box<dyn Process>,
    changed_keys: Arc<ChangedKeys>,
    is_journalled: bool,
    credit: Credit,
    copies: Copies,
    burst: Mutex<Burst>,
    shed_entries: AtomicU64,
    restore_moved_at: Mutex<Option<Instant>>,
    /// Held for an adjustment. It has the time when the room was last short, until that is tidied up.
    adjusting: Mutex<Option<Instant>>,
    calls_wait: Once,
}

/// The most bytes of writes that have lately been in flight together.
#[derive(Default)]
struct Burst {
    bytes: u64,
    seen_at: Option<Instant>,
    /// The credit's count at the last measurement.
    spent: u64,
}

impl Burst {
    fn note(&mut self, bytes: u64) -> u64 {
        if bytes >= self.bytes || self.seen_at.is_none_or(|then| then.elapsed() > BURST_MEMORY) {
            (self.bytes, self.seen_at) = (bytes, Some(Instant::now()));
        }
        self.bytes
    }
}

/// What is left of the limit once all that needs no credit has been set aside, in bytes.
#[derive(Clone, Copy, Debug)]
struct Room {
    /// If none of that is in use yet. The cache grows by this.
    least: i64,
    /// If all of it that may be in use is. The cache shrinks by this.
    most: i64,
    /// How much there should be, so that writes seldom wait.
    goal: i64,
}

impl Room {
    fn is_short(self) -> bool {
        self.most < self.goal / 2
    }

    fn is_restored(self) -> bool {
        self.most >= self.goal / 4 * 3
    }

    fn spare(self) -> u64 {
        (self.least - self.goal).max(0) as u64
    }

    fn missing(self) -> u64 {
        (self.goal - self.most).max(0) as u64
    }
}

/// For callers.
impl MemoryGuard {
    pub fn new(
        process: Box<dyn Process>,
        changed_keys: Arc<ChangedKeys>,
        is_journalled: bool,
    ) -> Self {
        let (credit, copies, burst, shed_entries, restore_moved_at, adjusting) = Default::default();

        Self {
            process,
            changed_keys,
            is_journalled,
            credit,
            copies,
            burst,
            shed_entries,
            restore_moved_at,
            adjusting,
            calls_wait: Once::new(),
        }
    }

    pub fn limit(&self) -> u64 {
        self.process.usage().limit
    }

    /// What entries could take beyond what the process has now.
    pub fn spare_bytes(&self) -> u64 {
        self.measure(0).spare()
    }

    /// Not counting those that puts evict at the ceiling.
    pub fn shed_entries(&self) -> u64 {
        self.shed_entries.load(Relaxed)
    }

    /// After an error, wait for [`Self::room_after`] before running them.
    #[inline]
    pub fn admit(&self, ops: &[Op]) -> Result<(), Overdrawn> {
        let is_noted = self.changed_keys.is_on();
        let cost = |op: &Op| {
            let stored = match op {
                Op::Put { record, .. } => record.weight().into(),
                Op::Increment { key, .. } => key.len() as u64 + CHANGED_KEY_COST,
                _ => 0,
            };
            stored + if is_noted { op.key().len() as u64 + CHANGED_KEY_COST } else { 0 }
        };
        match ops.iter().map(cost).sum() {
            0 => Ok(()),
            bytes => self.credit.spend(bytes),
        }
    }

    pub async fn room_after(&self, overdrawn: Overdrawn) {
        self.credit.repaid(overdrawn).await;
    }
}

/// For the store.
impl MemoryGuard {
    /// Adjusts the present cache whenever that is due, until there is none.
    pub(in crate::store) fn run(&self, cache: impl Fn() -> Option<RecordCache>) {
        let _opens_at_the_end = self.credit.open_when_dropped();
        while let Some(cache) = cache() {
            self.adjust(&cache, 0);
            drop(cache);
            self.credit.wait_until_wanted(TICK);
        }
    }

    /// For a put that is replayed, while nothing else adjusts the cache.
    pub(in crate::store) fn make_room_for(&self, cache: &RecordCache, record: &Record) {
        if self.credit.spend(record.weight().into()).is_err() {
            self.adjust(cache, 0);
        }
    }

    pub(in crate::store) fn copy<T: Remaining>(
        &self,
        cache: &RecordCache,
        make: impl FnOnce() -> T,
    ) -> SharedCopy<T> {
        // Room is kept for only one.
        if self.copies.count() > 0 {
            self.adjust(cache, cache.raw().listing_size());
        }
        self.copies.add(cache, make)
    }

    /// For the first cache, which keeps as many of the most recent entries as fit.
    pub(in crate::store) fn check_for_start(self: &Arc<Self>) -> RoomCheck {
        let (this, mut has_warned) = (self.clone(), false);
        Box::new(move |load, block_len| {
            // No request has come yet, so the block itself can have their room.
            let Usage { limit, in_flight_limit, .. } = this.process.usage();
            let block = block_len.saturating_sub(in_flight_limit);
            let room = this.room_for_load(load.bytes + block + block_len).least;
            if room < 0 && !std::mem::replace(&mut has_warned, true) {
                let limit = size(limit);
                warn!(
                    "the entries do not all fit the memory limit of {limit}; keeping the most recent"
                );
            }
            Ok(room)
        })
    }

    /// For a cache that is to replace `live`, which must lose nothing if it does not fit. So it is
    /// refused before it would leave the room short.
    pub(in crate::store) fn check_for_restore(self: &Arc<Self>, live: &RecordCache) -> RoomCheck {
        let (this, live) = (self.clone(), live.clone());
        Box::new(move |load, block_len| {
            *this.restore_moved_at.lock() = Some(Instant::now());
            let journal = if this.is_journalled { load.entries * JOURNALLED_ENTRY_COST } else { 0 };
            let listing = live.raw().listing_size();
            let room = this.room_for_load(load.bytes + 2 * block_len + journal + listing);
            if room.is_restored() {
                return Ok(room.most);
            }
            let message = format!(
                "it does not fit the memory limit of {} beside the live cache, which takes {}; \
                 clear or shrink the cache first, or start the server from the file",
                size(this.limit()),
                size(live.weight())
            );
            Err(io::Error::new(io::ErrorKind::OutOfMemory, message))
        })
    }

    fn room_for_load(&self, wanted: u64) -> Room {
        let room = self.measure(wanted);
        if room.is_restored() {
            return room;
        }
        self.process.trim();
        self.measure(wanted)
    }
}

/// Deciding.
impl MemoryGuard {
    /// `wanted` bytes are about to be allocated.
    fn measure(&self, wanted: u64) -> Room {
        let Usage { limit, used, in_flight_limit, in_flight } = self.process.usage();
        // For what the kernel counts besides, such as page tables and sockets.
        let margin = limit / 32;
        let in_flight = in_flight.min(in_flight_limit);
        let burst = {
            let (mut burst, spent) = (self.burst.lock(), self.credit.spent());
            let written = spent - std::mem::replace(&mut burst.spent, spent);
            burst.note(written.min(in_flight))
        };
        // A request is copied into records before it asks for credit, and into the journal after.
        let updates = self.changed_keys.len() as u64 * UPDATE_COST;
        let for_requests = in_flight_limit
            + (burst + updates).max(in_flight_limit / 2)
            + if self.is_journalled { burst } else { 0 };
        let taken = used + wanted + margin + for_requests;
        let least = limit as i64 - taken as i64;
        Room { least, most: least + in_flight as i64, goal: limit as i64 / 16 }
    }

    /// Also tells writers how much they may go on with.
    fn measure_with(&self, cache: &RecordCache, wanted: u64) -> Room {
        let next_copy = if self.copies.count() == 0 { cache.raw().listing_size() } else { 0 };
        let (spent, room) = (self.credit.spent(), self.measure(wanted + next_copy));
        // An entry can take twice its weight.
        let more = u64::try_from(room.most - room.goal / 4).ok().map(|spare| spare / 3);
        self.credit.grant(spent, more);
        trace!(?room, more, "measured the process");
        room
    }

    fn adjust(&self, cache: &RecordCache, wanted: u64) {
        let mut short_at = self.adjusting.lock();
        let mut room = self.measure_with(cache, wanted);
        if room.is_short() {
            room = self.reclaim(cache, wanted);
            *short_at = Some(Instant::now());
            if room.most < room.goal / 4 && self.changed_keys.is_on() {
                self.calls_wait.call_once(|| {
                    warn!("short of memory; calls wait until the copy has caught up")
                });
            }
        }
        // What was in use then leaves holes, and the cache could not grow back while they count.
        if short_at.take_if(|then| then.elapsed() > CALM && self.copies.count() == 0).is_some() {
            self.pack(cache, 0);
            room = self.tidy(cache, wanted);
        }
        let ceiling = cache.raw().weight_ceiling();
        // What a copy that is being made will take has not all been measured yet.
        let may_grow = self.copies.can_release() && !self.changed_keys.is_on();
        let spare = if may_grow { room.spare() } else { 0 };
        let allowed = cache.weight() + spare;
        if ceiling == Limits::UNLIMITED || spare > 0 && allowed > ceiling {
            cache.raw().set_weight_ceiling(allowed);
        }
    }

    fn tidy(&self, cache: &RecordCache, wanted: u64) -> Room {
        self.copies.release_removed();
        self.process.trim();
        self.measure_with(cache, wanted)
    }

    /// Returns whether it moved anything.
    fn pack(&self, cache: &RecordCache, missing: u64) -> bool {
        // A record that is moved takes its room twice until the next trim.
        let Usage { limit, used, .. } = self.process.usage();
        compact(cache, missing, (limit.saturating_sub(used) / 3).max(limit / 32))
    }

    fn reclaim(&self, cache: &RecordCache, wanted: u64) -> Room {
        let tidy = || self.tidy(cache, wanted);
        let mut room = tidy();
        while !room.is_restored() && self.may_shed(cache) {
            if self.pack(cache, room.missing()) {
                let before = std::mem::replace(&mut room, tidy());
                if room.most - before.most > room.goal / 32 {
                    continue;
                }
            }
            if room.is_restored() || !self.may_shed(cache) {
                break;
            }
            let used = cache.weight();
            // An entry may free more than its weight, so a long way is gone in several steps.
            let step = room.missing().min(room.missing() / 2 + room.goal as u64 / 2);
            cache.raw().set_weight_ceiling(used.saturating_sub(step));
            let shed = cache.raw().shrink_to_target();
            self.shed_entries.fetch_add(shed as u64, Relaxed);
            debug!(used, shed, ?room, "short of memory");
            room = tidy();
            if shed == 0 {
                self.credit.grant(self.credit.spent(), Some(LEAST_CREDIT));
                break;
            }
        }
        room
    }

    /// At other times writers wait instead: shedding would free nothing, or free it for a restore.
    fn may_shed(&self, cache: &RecordCache) -> bool {
        let is_restoring =
            self.restore_moved_at.lock().is_some_and(|then| then.elapsed() < RESTORE_PATIENCE);
        // A running copy notes the key of each entry that leaves.
        let is_worth_noting = cache.weight() > cache.len() as u64 * 4 * CHANGED_KEY_COST;
        self.copies.can_release()
            && (is_worth_noting || !self.changed_keys.is_on())
            && !is_restoring
    }
}
