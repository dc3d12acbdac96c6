//! The log as the stores, which add to it, and the sender, which empties it, share it.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::Notify;

use super::batches::{Batch, Batches};
use super::entry::Logged;
use crate::budget::{Budget, Charge};
use crate::cache::{Clock, ClockReading, KeyHash, Moment};
use crate::cache_name::CacheName;
use crate::store::data::caller::Caller;
use crate::store::data::ownership::Ownership;
use crate::store::error::StoreError;

/// Past this many bytes of unconfirmed reads, no more are logged. Writes must not queue behind them.
const MOST_READS: u64 = 2 << 20;
/// How long a restore waits for the standby to be dropped, and how often it looks.
const ALONE_WAIT: Duration = Duration::from_secs(10);
const ALONE_STEP: Duration = Duration::from_millis(2);

/// All of a node's stores share one.
pub(crate) struct ChangeLog {
    pub ownership: Ownership,
    /// Whether it has a follower.
    is_on: AtomicBool,
    last_write: AtomicU64,
    batches: Mutex<Batches>,
    is_due: Notify,
    /// How many restores want it to have no follower.
    loners: AtomicUsize,
    /// The start of its dates, which the machine's date does not move afterwards.
    origin: Mutex<ClockReading>,
    budget: Arc<Budget>,
    clock: Clock,
    pub dropped_reads: AtomicU64,
}

/// While one lives, no other write runs in any store.
pub(crate) struct Appender<'a> {
    log: &'a ChangeLog,
    batches: MutexGuard<'a, Batches>,
    has_written: bool,
    takes_reads: bool,
    pub origin: ClockReading,
}

/// While one lives, the log has no follower.
pub(crate) struct Alone<'a>(&'a ChangeLog);

/// For the stores.
impl ChangeLog {
    pub fn new(budget: Arc<Budget>, clock: Clock) -> Self {
        let (ownership, is_on, is_due, loners, dropped_reads) = Default::default();
        // Above zero, so that a permit which has confirmed nothing lets no write through.
        let last_write = 1.into();
        let batches = Batches::new(budget.charge(0), clock.clone()).into();
        let origin = clock.reading().into();
        Self {
            ownership,
            is_on,
            last_write,
            batches,
            is_due,
            loners,
            origin,
            budget,
            clock,
            dropped_reads,
        }
    }

    /// It is turned on only while all the stores are frozen.
    #[inline]
    pub fn is_on(&self) -> bool {
        self.is_on.load(SeqCst)
    }

    /// `None` if it has no follower.
    #[inline]
    pub(in crate::store) fn append_to(&self, cache: &CacheName) -> Option<Appender<'_>> {
        let mut batches = self.is_on().then(|| self.batches.lock()).filter(|_| self.is_on())?;
        batches.turn_to(cache);
        let takes_reads = (batches.read_len as u64) < MOST_READS.min(self.budget.limit() / 4);
        let origin = *self.origin.lock();
        Some(Appender { log: self, batches, has_written: false, takes_reads, origin })
    }

    /// For a restore, which no log can carry. It blocks until the follower has been dropped.
    pub(in crate::store) fn go_alone(&self, caller: &Caller) -> Result<Alone<'_>, StoreError> {
        self.loners.fetch_add(1, SeqCst);
        let (alone, started) = (Alone(self), std::time::Instant::now());
        // A follower may be being attached at this moment.
        drop(self.batches.lock());
        while self.is_on() {
            caller.check()?;
            if started.elapsed() > ALONE_WAIT {
                return Err(StoreError::StandbyStays);
            }
            std::thread::sleep(ALONE_STEP);
        }
        self.ownership.check_scope(caller.scope.as_ref()).map(|()| alone)
    }
}

/// For the server.
impl ChangeLog {
    /// Read after a call has run, it is at least the number of each batch that the call depends on.
    #[inline]
    pub fn last_write(&self) -> u64 {
        self.last_write.load(SeqCst)
    }

    /// If so, writes should wait.
    #[inline]
    pub fn is_full(&self) -> bool {
        self.budget.used() > self.budget.limit()
    }

    /// On another node its budget is idle, and pays for the buffers that bring the log.
    pub fn charge_for_link(&self, bytes: u64) -> Charge {
        self.budget.charge(bytes.min(self.budget.limit()))
    }

    pub fn wants_no_follower(&self) -> bool {
        self.loners.load(SeqCst) > 0
    }

    /// The present time, on this node's clock and as the log's entries count it.
    pub fn date(&self) -> ClockReading {
        let (origin, now) = (*self.origin.lock(), self.clock.now());
        ClockReading { now, wall: origin.to_wall(now).unwrap_or(origin.wall) }
    }

    /// Makes its dates the machine's again, unless it has a follower.
    pub fn reset_dates(&self) {
        let _batches = self.batches.lock();
        if !self.is_on() {
            *self.origin.lock() = self.clock.reading();
        }
    }

    /// Begins to log, for a follower that has all that the frozen stores do. Returns the number of
    /// the last batch that this stands for, unless a restore is waiting.
    pub(in crate::store) fn attach(&self) -> Option<u64> {
        let mut batches = self.batches.lock();
        let last = (!self.wants_no_follower()).then(|| batches.forget())?;
        self.is_on.store(true, SeqCst);
        Some(last)
    }

    /// As [`Self::attach`], for the follower of the process that this one has taken over from.
    pub fn inherit(&self, (confirmed, next_number): (u64, u64)) {
        let mut batches = self.batches.lock();
        (batches.confirmed, batches.number) = (confirmed, next_number);
        self.is_on.store(true, SeqCst);
    }

    pub fn detach(&self) {
        let mut batches = self.batches.lock();
        if self.is_on.swap(false, SeqCst) {
            batches.forget();
        }
    }

    /// The batch after `number`, if one should be sent now. With `is_heartbeat` there always is one.
    pub fn batch_after(&self, number: u64, is_heartbeat: bool) -> Option<Batch> {
        let mut batches = self.batches.lock();
        let sealed = batches.first_after(number).cloned();
        sealed.or_else(|| {
            (self.is_on() && (is_heartbeat || batches.is_due())).then(|| batches.seal())
        })
    }

    /// Returns when [`Self::batch_after`] may have one. Only one task may wait.
    pub async fn due(&self) {
        self.is_due.notified().await;
    }

    /// Has the open batch sent at once, and returns its number.
    pub fn hurry(&self) -> u64 {
        let mut batches = self.batches.lock();
        batches.hurry();
        self.is_due.notify_one();
        batches.number
    }

    /// Frees the batches up to this one. Returns when it was sealed, if it was still here.
    pub fn confirm(&self, number: u64) -> Option<Moment> {
        self.batches.lock().confirm(number)
    }

    /// Whether it has every batch after this one.
    pub fn goes_on_from(&self, number: u64) -> bool {
        let batches = self.batches.lock();
        self.is_on() && (batches.confirmed..batches.number).contains(&number)
    }

    /// Whether the follower has all but heartbeats. A write that changed nothing waits for a batch
    /// that may be as empty as those.
    pub fn is_drained(&self) -> bool {
        let batches = self.batches.lock();
        batches.confirmed >= self.last_write() && !batches.has_backlog()
    }

    /// How long ago the oldest batch that is not confirmed was sealed.
    pub fn lag(&self) -> Duration {
        let oldest = self.batches.lock().first_after(0).map(|batch| batch.sealed_at);
        oldest.map_or(Duration::ZERO, |sealed_at| self.clock.now().since(sealed_at))
    }

    /// What [`Self::inherit`] takes. The numbers skip ahead, past any heartbeat that is still sent.
    pub fn bequeath(&self) -> (u64, u64) {
        let batches = self.batches.lock();
        (batches.confirmed, batches.number + (1 << 24))
    }

    pub fn unconfirmed_bytes(&self) -> u64 {
        self.batches.lock().len() as u64
    }
}

impl Appender<'_> {
    /// For the key with this hash, or else for many keys. It stores an entry of this weight.
    #[inline]
    pub fn change(&mut self, entry: &Logged<'_>, hash: Option<KeyHash>, weight: u32) {
        self.batches.push(entry);
        self.batches.mark(hash);
        self.batches.open_weight += u64::from(weight);
        self.has_written = true;
    }

    /// Even a write that changes nothing is answered only once a later batch is confirmed.
    #[inline]
    pub fn note_write(&mut self) {
        self.has_written = true;
    }

    #[inline]
    pub fn read(&mut self, key: &str) {
        if self.takes_reads {
            self.batches.push_read(key);
        } else {
            self.log.dropped_reads.fetch_add(1, Relaxed);
        }
    }

    pub fn is_full(&self) -> bool {
        self.log.is_full()
    }

    /// For what nobody waits for.
    pub fn hint(&mut self, entry: &Logged<'_>) {
        self.batches.push(entry);
    }

    /// Whether a read of the key with this hash may have seen what the follower does not have.
    #[inline]
    pub fn is_unconfirmed(&self, hash: KeyHash) -> bool {
        self.batches.is_unconfirmed(hash)
    }
}

impl Drop for Appender<'_> {
    #[inline]
    fn drop(&mut self) {
        if self.has_written {
            self.batches.hurry();
            self.log.last_write.store(self.batches.number, SeqCst);
        }
        let len = self.batches.len() as u64;
        self.batches.charge.resize(len);
        if self.batches.is_due() {
            self.log.is_due.notify_one();
        }
    }
}

impl Drop for Alone<'_> {
    fn drop(&mut self) {
        self.0.loners.fetch_sub(1, SeqCst);
    }
}
