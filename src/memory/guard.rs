//! [`MemoryGuard`]: measuring the process, and making the cache fit what is left.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Once, OnceLock};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::Mutex;
use tracing::{debug, trace, warn};

use super::compact::compact;
use super::credit::{Credit, Overdrawn};
use super::headroom::{Headroom, Process, Reserve, Usage};
use crate::cache::Limits;
use crate::store::{ChangedKeys, Copies, ENTRY_OVERHEAD, Op, RecordCache, Store};

/// Connections and other processes take memory without asking, so it is measured this often anyway.
const TICK: Duration = Duration::from_millis(50);
/// Lets writes go on when nothing more can be freed. Each then evicts as much as it adds.
const LEAST_CREDIT: u64 = 64 << 10;
/// What a key takes beside its bytes once a running copy has noted it, and in the copy's next round.
const CHANGED_KEY_COST: u64 = 128;
/// A restore that has not moved for this long no longer keeps the live cache from being shed.
const RESTORE_PATIENCE: Duration = Duration::from_secs(1);
/// How long after a shortage the memory is tidied once more.
const CALM: Duration = Duration::from_millis(500);

pub(crate) struct MemoryGuard {
    pub(super) process: Box<dyn Process>,
    pub(super) is_journalled: bool,
    /// The store's, once that serves.
    changed_keys: OnceLock<Arc<ChangedKeys>>,
    pub(super) credit: Credit,
    pub(super) copies: Copies,
    reserve: Mutex<Reserve>,
    shed_entries: AtomicU64,
    restore_moved_at: Mutex<Option<Instant>>,
    /// Held for an adjustment. It has the time when the room was last short, until that is tidied up.
    adjusting: Mutex<Option<Instant>>,
    calls_wait: Once,
}

/// For callers.
impl MemoryGuard {
    pub fn new(process: Box<dyn Process>, is_journalled: bool) -> Self {
        Self {
            process,
            is_journalled,
            changed_keys: OnceLock::new(),
            credit: Credit::default(),
            copies: Copies::default(),
            reserve: Reserve::new().into(),
            shed_entries: AtomicU64::new(0),
            restore_moved_at: Mutex::new(None),
            adjusting: Mutex::new(None),
            calls_wait: Once::new(),
        }
    }

    pub fn limit(&self) -> u64 {
        self.process.limit()
    }

    /// What entries could take beyond what the process has now.
    pub fn spare_bytes(&self) -> u64 {
        self.measure(0).spare()
    }

    /// Entries evicted by lowering the ceiling, not counting those that puts evict.
    pub fn shed_entries(&self) -> u64 {
        self.shed_entries.load(Relaxed)
    }

    /// After an error, wait for [`Self::room_after`] before running them.
    #[inline]
    pub fn admit(&self, ops: &[Op]) -> Result<(), Overdrawn> {
        let is_noted = self.is_copy_running();
        let cost = |op: &Op| {
            let stored = op.stored_len().map_or(0, |len| (len + ENTRY_OVERHEAD) as u64);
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

    /// Starts a thread that adjusts the store's cache whenever that is due, until the store is closed.
    pub fn guard(self: Arc<Self>, store: Arc<Store>) -> io::Result<()> {
        self.changed_keys.get_or_init(|| store.changed_keys().clone());
        let run = move || {
            let _opens_at_the_end = self.credit.open_when_dropped();
            while !store.is_closed() {
                let cache = store.dataset().cache.clone();
                self.adjust(&cache, 0);
                drop(cache);
                self.credit.wait_until_wanted(TICK);
            }
        };
        thread::Builder::new().name("warmcache-memory".into()).spawn(run).map(drop)
    }
}

/// Deciding.
impl MemoryGuard {
    #[inline]
    fn is_copy_running(&self) -> bool {
        self.changed_keys.get().is_some_and(|keys| keys.is_on())
    }

    /// `wanted` bytes are about to be allocated.
    pub(super) fn measure(&self, wanted: u64) -> Headroom {
        let mut usage = self.process.usage();
        usage.used += wanted;
        let changed_keys = self.changed_keys.get().map_or(0, |keys| keys.len());
        self.reserve.lock().room(usage, self.credit.spent(), changed_keys, self.is_journalled)
    }

    pub(super) fn note_restore_moved(&self) {
        *self.restore_moved_at.lock() = Some(Instant::now());
    }

    /// Also tells writers how much they may go on with.
    fn measure_with(&self, cache: &RecordCache, wanted: u64) -> Headroom {
        let next_copy = if self.copies.count() == 0 { cache.raw().listing_size() } else { 0 };
        let (spent, room) = (self.credit.spent(), self.measure(wanted + next_copy));
        // An entry can take twice its weight.
        let more = u64::try_from(room.most - room.goal / 4).ok().map(|spare| spare / 3);
        self.credit.grant(spent, more);
        trace!(?room, more, "measured the process");
        room
    }

    pub(super) fn adjust(&self, cache: &RecordCache, wanted: u64) {
        let mut short_at = self.adjusting.lock();
        let mut room = self.measure_with(cache, wanted);
        if room.is_short() {
            room = self.reclaim(cache, wanted);
            *short_at = Some(Instant::now());
            if room.most < room.goal / 4 && self.is_copy_running() {
                self.calls_wait.call_once(|| {
                    warn!("short of memory; calls wait until the copy has caught up")
                });
            }
        }
        // Buffers freed since the shortage leave holes, which count as used until they are tidied.
        if short_at.take_if(|then| then.elapsed() > CALM && self.copies.count() == 0).is_some() {
            self.pack(cache, 0);
            room = self.tidy(cache, wanted);
        }
        let ceiling = cache.raw().weight_ceiling();
        // What a copy that is being made will take has not all been measured yet.
        let may_grow = self.copies.can_release() && !self.is_copy_running();
        let spare = if may_grow { room.spare() } else { 0 };
        let allowed = cache.weight() + spare;
        if ceiling == Limits::UNLIMITED || spare > 0 && allowed > ceiling {
            cache.raw().set_weight_ceiling(allowed);
        }
    }

    fn tidy(&self, cache: &RecordCache, wanted: u64) -> Headroom {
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

    fn reclaim(&self, cache: &RecordCache, wanted: u64) -> Headroom {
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

    /// Not if it would free nothing, or would only make room for a restore. Writers then wait.
    fn may_shed(&self, cache: &RecordCache) -> bool {
        let is_restoring =
            self.restore_moved_at.lock().is_some_and(|then| then.elapsed() < RESTORE_PATIENCE);
        // A running copy keeps the key of each entry that leaves, so shedding small ones gains little.
        let is_worth_noting = cache.weight() > cache.len() as u64 * 4 * CHANGED_KEY_COST;
        self.copies.can_release() && (is_worth_noting || !self.is_copy_running()) && !is_restoring
    }
}
