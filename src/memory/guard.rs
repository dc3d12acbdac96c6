//! [`MemoryGuard`]: measuring the process, and making the caches fit what is left.

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};
use std::{io, thread};

use parking_lot::Mutex;
use tracing::{debug, info, trace};

use super::budgets::Budgets;
use super::caches::Caches;
use super::compact::compact;
use super::credit::{Credit, Overdrawn};
use super::room::{Process, Room, Usage};
use crate::cache::Limits;
use crate::store::{Catalog, ENTRY_OVERHEAD, Listings, Op, Store};

/// The limit can change, and others can take of it, so it is measured this often anyway.
const TICK: Duration = Duration::from_millis(50);
/// How long after a shortage the memory is tidied once more.
const CALM: Duration = Duration::from_millis(500);
/// Each may move at least this part of the memory.
const MOST_PACKINGS: u64 = 64;
/// How long those may wait for listings to end.
const LISTINGS_WAIT: Duration = Duration::from_secs(10);
const LOG_INTERVAL: Duration = Duration::from_secs(10);

pub(crate) struct MemoryGuard {
    pub(super) process: Box<dyn Process>,
    pub(super) budgets: Arc<Budgets>,
    pub(super) credit: Credit,
    pub(super) listings: Listings,
    pub(super) others: Others,
    shed_entries: AtomicU64,
    is_taking_slots: AtomicBool,
    /// Held for an adjustment.
    history: Mutex<History>,
}

/// What a load, which sees only its own cache, must know of the others.
#[derive(Default)]
pub(super) struct Others {
    /// During a start: the room to leave for those that are still to be loaded.
    pub coming_bytes: AtomicU64,
    /// During a start: what the listings of those that have been loaded take.
    pub loaded_listing_bytes: AtomicU64,
    /// Each cache's identity, and what its listing took at the last adjustment.
    pub listing_bytes: Mutex<Vec<(usize, u64)>>,
    /// What a running restore has left for the caches to grow by.
    pub growth: Mutex<Option<u64>>,
}

#[derive(Default)]
struct History {
    /// The most that the caches may weigh together, and which caches that was worked out for.
    ceiling: u64,
    identities: Vec<usize>,
    /// The credit's count and the available memory, when the entries last had room or gave it.
    fitted: (u64, u64),
    /// The credit's count at the last adjustment.
    spent: u64,
    /// The most that the entries have weighed since any were shed.
    highest_weight: u64,
    /// When the room was last short, or the cache was loaded, until that is tidied up.
    short_at: Option<Instant>,
    /// The count of shed entries that the log has been told, and when.
    logged: (u64, Option<Instant>),
}

/// For callers.
impl MemoryGuard {
    pub fn new(process: Box<dyn Process>, budgets: Arc<Budgets>) -> Self {
        let (available, (credit, listings, others, shed_entries, is_taking_slots)) =
            (process.usage().available, Default::default());
        let history = History {
            fitted: (0, available),
            short_at: Some(Instant::now()),
            ..Default::default()
        }
        .into();
        budgets.follow(available, 0);
        Self { process, budgets, credit, listings, others, shed_entries, is_taking_slots, history }
    }

    pub fn limit(&self) -> u64 {
        self.process.usage().limit
    }

    /// What entries could take beyond what the process has now.
    pub fn spare_bytes(&self) -> u64 {
        self.measure(0, 0).1.spare
    }

    /// Entries evicted by lowering the ceiling, not counting those that puts evict.
    pub fn shed_entries(&self) -> u64 {
        self.shed_entries.load(Relaxed)
    }

    /// After an error, wait for [`Self::room_after`] before running them.
    #[inline]
    pub fn admit(&self, ops: &[Op]) -> Result<(), Overdrawn> {
        let cost = |op: &Op| op.stored_len().map_or(0, |len| (len + ENTRY_OVERHEAD) as u64);
        self.admit_weight(ops.iter().map(cost).sum())
    }

    /// As [`Self::admit`], for entries that weigh this much.
    #[inline]
    pub fn admit_weight(&self, weight: u64) -> Result<(), Overdrawn> {
        if weight == 0 { Ok(()) } else { self.credit.spend(weight) }
    }

    pub async fn room_after(&self, overdrawn: Overdrawn) {
        self.credit.repaid(overdrawn).await;
    }

    /// While this lives, the entries may have all that is left, the band too. Those that come from
    /// another shard get no second chance, and the move's buffers will soon be free again.
    pub fn expect_slots(&self) -> impl Drop {
        struct Move<'a>(&'a AtomicBool);
        impl Drop for Move<'_> {
            fn drop(&mut self) {
                self.0.store(false, Relaxed);
            }
        }
        self.is_taking_slots.store(true, Relaxed);
        Move(&self.is_taking_slots)
    }

    /// For when many entries have been removed, all over the memory. Their holes would count as used,
    /// and only the threads that made them could fill them. It blocks.
    pub fn close_holes(&self, stores: &[Arc<Store>]) {
        let caches = Caches::of(stores);
        // A listing, as for a save, would keep the records that are moved alive.
        let pack = || (self.listings.count() == 0).then(|| self.pack(&caches, 0));
        let (until, mut packings) = (Instant::now() + LISTINGS_WAIT, 0);
        while packings < MOST_PACKINGS {
            match self.between_adjustments(pack) {
                Some(moved) => {
                    self.process.trim();
                    // The last region of each size is always sparse, so there is always some to move.
                    if moved < self.process.usage().available / MOST_PACKINGS {
                        break;
                    }
                    packings += 1;
                }
                None if Instant::now() < until => thread::sleep(TICK),
                None => break,
            }
        }
    }

    /// Starts a thread that adjusts the caches whenever that is due. It goes on after they have
    /// closed, since the budgets must still follow the limit.
    pub fn guard(self: Arc<Self>, catalog: Weak<Catalog>) -> io::Result<()> {
        self.others.coming_bytes.store(0, Relaxed);
        self.others.loaded_listing_bytes.store(0, Relaxed);
        let run = move || {
            let _opens_at_the_end = self.credit.open_when_dropped();
            while let Some(mut stores) = catalog.upgrade().map(|catalog| catalog.stores()) {
                stores.retain(|store| !store.is_closed());
                if stores.is_empty() {
                    self.listings.count();
                    self.budgets
                        .has_room_for_large_requests
                        .store(self.budgets.is_large_request_due.load(Relaxed), Relaxed);
                    self.credit
                        .grant(self.credit.spent(), Some(self.measure(0, 0).1.least_credit()));
                } else {
                    self.adjust(&Caches::of(&stores));
                }
                drop(stores);
                self.credit.wait_until_wanted(TICK);
            }
        };
        thread::Builder::new().name("warmcache-memory".into()).spawn(run).map(drop)
    }
}

/// Deciding.
impl MemoryGuard {
    /// For entries whose listing takes `listing` bytes, and which are about to allocate `wanted`.
    pub(super) fn measure(&self, listing: u64, wanted: i64) -> (Usage, Room) {
        self.measure_since(self.budgets.charged(), listing, wanted)
    }

    /// What was `charged` a moment ago may have been freed since, and still be resident.
    fn measure_since(&self, charged: u64, listing: u64, wanted: i64) -> (Usage, Room) {
        let mut usage = self.process.usage();
        let Others { coming_bytes, loaded_listing_bytes, .. } = &self.others;
        usage.resident = usage.resident.saturating_add_signed(wanted) + coming_bytes.load(Relaxed);
        let listing = listing + loaded_listing_bytes.load(Relaxed);
        let reserved = self.budgets.follow(usage.available, listing);
        let room = Room::new(usage, reserved, charged.max(self.budgets.charged()));
        trace!(usage.resident, reserved, charged, ?room, "measured the process");
        (usage, room)
    }

    /// Measures once all free memory has been returned.
    pub(super) fn measure_tidied(&self, listing: u64, wanted: i64) -> (Usage, Room) {
        let charged = self.budgets.charged();
        self.listings.release_removed();
        self.process.trim();
        self.measure_since(charged, listing, wanted)
    }

    /// Runs `work` once no adjustment is under way. One that moves records keeps them alive
    /// meanwhile, even those that have left their cache.
    pub(super) fn between_adjustments<T>(&self, work: impl FnOnce() -> T) -> T {
        let _history = self.history.lock();
        work()
    }

    pub(super) fn adjust(&self, caches: &Caches<'_>) {
        let (history, listing) = (&mut *self.history.lock(), caches.listing_size());
        let each = caches.all.iter().map(|it| (it.raw().identity(), it.raw().listing_size()));
        *self.others.listing_bytes.lock() = each.collect();
        if history.identities != caches.identities() {
            (history.identities, history.ceiling) = (caches.identities(), Limits::UNLIMITED);
        }
        let (mut spent, budgets) = (self.credit.spent(), &self.budgets);
        let is_large_due = budgets.is_large_request_due.load(Relaxed)
            && !budgets.has_room_for_large_requests.load(Relaxed);
        let (usage, mut room) = self.measure(listing, 0);
        self.credit.grant(spent, room.credit());
        // Beyond what writes can have allocated, and what has been taken from the entries, a
        // shortage is another holder's.
        let taken = history.fitted.1.saturating_sub(usage.available)
            + if is_large_due { budgets.replies.limit() } else { 0 };
        let has_cause = spent > history.fitted.0 || taken > room.band as u64 / 4;
        // A shortage too small to shed for ends with the writes that made it. Otherwise another
        // holder could deepen it at any later time, and have entries shed in their name.
        let has_paused = std::mem::replace(&mut history.spent, spent) == spent;
        let mut has_fitted = room.left >= 0 || has_paused && room.credit().is_some();
        if is_large_due || has_cause && room.credit().is_none() {
            spent = self.credit.spent();
            let most = (spent - history.fitted.0).saturating_add(taken).saturating_mul(2);
            (room, has_fitted) = self.reclaim(caches, most, &mut history.ceiling);
            (history.short_at, history.highest_weight) = (Some(Instant::now()), caches.weight());
        } else if self.listings.count() == 0
            && history.short_at.take_if(|then| then.elapsed() > CALM).is_some()
        {
            // Buffers freed since the shortage leave holes, which count as used until then.
            self.pack(caches, 0);
            room = self.measure_tidied(listing, 0).1;
        } else if caches.weight() > history.highest_weight && room.growth() < room.band as u64 {
            // The ceiling is about to be settled, and free memory must not lower it.
            room = self.measure_tidied(listing, 0).1;
        }
        if has_fitted {
            history.fitted = (spent, usage.available);
            budgets.has_room_for_large_requests.fetch_or(is_large_due, Relaxed);
        }
        self.set_ceiling(caches, room, history);
        self.credit.grant(spent, room.credit().or(has_fitted.then_some(room.least_credit())));
        self.log_shedding(&mut history.logged, caches);
        if has_paused && history.fitted.0 == self.credit.spent() {
            trace!("no more will be shed for the writes so far");
        }
    }

    fn set_ceiling(&self, caches: &Caches<'_>, room: Room, history: &mut History) {
        let (weight, left_by_restore) = (caches.weight(), self.others.growth.lock().take());
        let ceiling =
            left_by_restore.map_or(history.ceiling, |it| history.ceiling.min(weight + it));
        // Entries take more than they weigh, so a cache that grows finds its ceiling too high.
        let mut new = ceiling;
        if weight > history.highest_weight && weight + room.growth() < ceiling {
            new = weight + room.growth();
            history.short_at = history.short_at.or((room.growth() == 0).then(Instant::now));
        }
        history.highest_weight = history.highest_weight.max(weight);
        if ceiling == Limits::UNLIMITED || room.spare > 0 && weight + room.spare > new {
            new = weight + room.spare;
        }
        if self.is_taking_slots.load(Relaxed) && left_by_restore.is_none() && room.left > 0 {
            new = weight + room.left as u64;
        }
        history.ceiling = new.min(self.budgets.weight_for_files());
        caches.set_ceiling(history.ceiling);
    }

    /// Returns how many bytes it moved.
    fn pack(&self, caches: &Caches<'_>, missing: u64) -> u64 {
        // A record that is moved takes its room twice until the next trim.
        let Usage { available, resident, .. } = self.process.usage();
        compact(
            &caches.all,
            missing,
            (available.saturating_sub(resident) / 4).max(available / MOST_PACKINGS),
        )
    }

    /// Sheds for at most `most` bytes. Also tells whether that is done, or there is no more to shed.
    fn reclaim(&self, caches: &Caches<'_>, most: u64, ceiling: &mut u64) -> (Room, bool) {
        let most = most.min(caches.weight().saturating_mul(2)) as i64;
        let tidy = || self.measure_tidied(caches.listing_size(), 0).1;
        let mut room = tidy();
        let enough = room.left.saturating_add(most).min(0);
        let least_weight = caches.weight().saturating_sub(most as u64);
        while room.left < enough && caches.weight() > least_weight {
            // A listing that is being made would keep what is shed. Writers wait for it.
            if !self.listings.can_release() {
                return (room, false);
            }
            let missing = (enough - room.left + most.min(room.band / 4)).min(most) as u64;
            if caches.reclaim_invalidated(missing) {
                room = tidy();
                continue;
            }
            if self.pack(caches, missing) > 0 {
                let before = std::mem::replace(&mut room, tidy());
                if room.left >= enough || room.left - before.left > room.band / 16 {
                    continue;
                }
            }
            // An entry may free more than its weight, so a long way is gone in several steps.
            let step = missing.min(missing / 2 + room.band as u64 / 4);
            *ceiling = caches.weight().saturating_sub(step).max(least_weight);
            let shed = caches.shed_to(*ceiling);
            self.shed_entries.fetch_add(shed as u64, Relaxed);
            debug!(shed, ?room, "short of memory");
            room = tidy();
            if shed == 0 {
                break;
            }
        }
        (room, true)
    }

    fn log_shedding(&self, (logged, at): &mut (u64, Option<Instant>), caches: &Caches<'_>) {
        if self.shed_entries() > *logged && at.is_none_or(|at| at.elapsed() > LOG_INTERVAL) {
            let shed = self.shed_entries() - std::mem::replace(logged, self.shed_entries());
            info!(shed, kept = caches.len(), "shed entries to stay within the memory limit");
            *at = Some(Instant::now());
        }
    }
}
