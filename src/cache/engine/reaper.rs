//! The one thread that reclaims expired entries for every cache in the process. It sleeps until the
//! earliest of their alarms.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Weak;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use parking_lot::{Condvar, Mutex, MutexGuard};

use crate::cache::clock::{Moment, uptime};

/// Alarms ring at multiples of this, so that one waking serves many entries and many caches.
const TICK: Duration = Duration::from_millis(100);
/// Wakes at least this often, since TTLs count the time that the machine sleeps and waits do not.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub(super) trait Reap: Send + Sync {
    /// Reclaims what has expired, and sets the alarm again.
    fn reap(&self);
}

/// Ticks are counted from the start of [`uptime`].
struct Schedule {
    /// By tick, then alarm.
    due: BTreeMap<(u64, u64), Weak<dyn Reap>>,
    /// By alarm.
    ticks: BTreeMap<u64, u64>,
    has_thread: bool,
}

static SCHEDULE: Mutex<Schedule> =
    Mutex::new(Schedule { due: BTreeMap::new(), ticks: BTreeMap::new(), has_thread: false });
static EARLIER: Condvar = Condvar::new();

impl Schedule {
    fn cancel(&mut self, alarm: u64) -> Option<Weak<dyn Reap>> {
        self.due.remove(&(self.ticks.remove(&alarm)?, alarm))
    }

    fn first(&self) -> Option<(u64, u64)> {
        self.due.keys().next().copied()
    }
}

/// A cache's place in the schedule. It does not keep the cache alive.
pub(super) struct Alarm {
    id: u64,
    cache: Weak<dyn Reap>,
    /// The uptime at which the cache's clock began.
    origin: Duration,
}

impl Alarm {
    pub fn new(cache: Weak<dyn Reap>, origin: Duration) -> Self {
        static ISSUED: AtomicU64 = AtomicU64::new(0);
        Self { id: ISSUED.fetch_add(1, Relaxed), cache, origin }
    }

    /// Has the cache reaped at the first tick from `moment` on, unless it is due sooner.
    pub fn ring_by(&self, moment: Moment) {
        if moment == Moment::NEVER {
            return;
        }
        let at = self.origin + Duration::from_nanos(moment.0);
        let tick = at.as_nanos().div_ceil(TICK.as_nanos()) as u64;
        let mut schedule = SCHEDULE.lock();
        if schedule.ticks.get(&self.id).is_none_or(|&due| tick < due) {
            schedule.cancel(self.id);
            if schedule.first().is_none_or(|(first, _)| tick < first) {
                EARLIER.notify_one();
            }
            schedule.ticks.insert(self.id, tick);
            schedule.due.insert((tick, self.id), self.cache.clone());
        }
        // Without a thread, expired entries still go when touched or when room is needed.
        schedule.has_thread = schedule.has_thread
            || thread::Builder::new().name("warmcache-expiry".into()).spawn(run).is_ok();
    }
}

impl Drop for Alarm {
    fn drop(&mut self) {
        SCHEDULE.lock().cancel(self.id);
    }
}

fn run() {
    let mut schedule = SCHEDULE.lock();
    loop {
        let Some((tick, alarm)) = schedule.first() else {
            EARLIER.wait(&mut schedule);
            continue;
        };
        let left = Duration::from_millis(tick * TICK.as_millis() as u64).saturating_sub(uptime());
        if !left.is_zero() {
            EARLIER.wait_for(&mut schedule, left.min(LONGEST_WAIT));
            continue;
        }
        let cache = schedule.cancel(alarm);
        // The cache may be dropped here, and a panic in a user's `Drop` must not end this thread.
        let reap = AssertUnwindSafe(|| cache?.upgrade().map(|cache| cache.reap()));
        MutexGuard::unlocked(&mut schedule, || _ = catch_unwind(reap));
    }
}
