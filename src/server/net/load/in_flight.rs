//! The bytes that streams keep in memory, and ending the streams whose peers have stalled.
//!
//! Each stream has an [`Account`], and holds a [`Share`] for all that it keeps. Time is counted in
//! ticks of the server's own, so a pause of the whole process makes no stream look stalled.

use std::cmp::Reverse;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;
use std::time::Duration;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tonic::Status;

use super::budget::Budget;
use super::progress::Progress;

/// How often [`InFlight::tick`] must be called.
pub(crate) const STALL_TICK: Duration = Duration::from_millis(100);
/// A wait on the peer that lasts this many ticks is a stall.
const GRACE: u64 = 10;
/// For a reader that has been slow before. grpcio widens its windows now and then without reading,
/// so more would let a stalled client keep its neighbours waiting.
const LONGEST_GRACE: u64 = 4 * GRACE;
/// Long enough for every stream that was waiting to move or stall, and then some.
const ROOM_WAIT: u64 = 10 * GRACE;
const ROOM_RETRY: Duration = Duration::from_millis(10);
/// An ended stream lets go at once, unless its connection is stalled too.
const RELEASE_TICKS: u64 = 2;
/// What has arrived or been applied cannot be refused, so the limit can be passed. Beyond this
/// much more, even a stream that is being read is ended.
const TOLERATED_EXCESS: u64 = 64 << 20;

pub(crate) struct InFlight {
    pub budget: Arc<Budget>,
    /// What may be in use for a message to be let in. It is below the limit only if that is small,
    /// and has to leave room for the largest value.
    crowded: u64,
    /// How far a connection that holds little may reserve beyond the limit.
    pub overdraft: u64,
    stall_timeout: Duration,
    now: AtomicU64,
    ledger: Mutex<Ledger>,
    ended: AtomicU64,
}

#[derive(Default)]
struct Ledger {
    /// Those that have had to wait. Most calls never do.
    accounts: Vec<Weak<Account>>,
    /// Those that wait for room. The last has the first claim.
    waiters: Vec<Weak<Account>>,
}

impl InFlight {
    pub fn new(limit: u64, process_memory: Option<u64>, stall_timeout: Duration) -> Arc<Self> {
        let (now, ledger, ended) = Default::default();
        let budget = Budget::new("bytes-in-flight", limit);
        let memory = process_memory.unwrap_or(u64::MAX);
        let (crowded, overdraft) =
            (limit.min(memory / 16), (TOLERATED_EXCESS / 2).min(memory / 64));
        Arc::new(Self { budget, crowded, overdraft, stall_timeout, now, ledger, ended })
    }

    /// What may be in use once `wanted` more bytes have been let in.
    #[inline]
    fn limit_with(&self, wanted: u64) -> u64 {
        self.budget.limit.min(self.crowded.saturating_add(wanted))
    }

    /// For a stream, `connection` is the account of its connection.
    #[inline]
    pub fn open_account(self: &Arc<Self>, connection: Option<Arc<Account>>) -> Arc<Account> {
        Arc::new(Account {
            in_flight: self.clone(),
            connection,
            held: AtomicU64::new(0),
            replies: Progress::default(),
            request: Progress::default(),
            estimate: OnceLock::new(),
            estimated: AtomicU64::new(0),
            is_listed: AtomicBool::new(false),
            streams_hold: AtomicU64::new(0),
            lost_a_stream: AtomicBool::new(false),
            ending: OnceLock::new(),
            waker: AtomicWaker::new(),
        })
    }

    /// How many streams and connections have been ended for a stall.
    pub fn ended(&self) -> u64 {
        self.ended.load(Relaxed)
    }

    pub fn tick(&self) {
        let now = self.now.fetch_add(1, Relaxed) + 1;
        let timeout = self.stall_timeout.as_nanos().div_ceil(STALL_TICK.as_nanos());
        let mut ledger = self.ledger.lock();
        ledger.accounts.retain(|account| {
            let Some(account) = account.upgrade() else { return false };
            account.update_estimate(now);
            let is_too_long = |progress: &Progress| u128::from(progress.waited(now)) > timeout;
            if account.is_unread(is_too_long) || is_too_long(&account.request) {
                let timeout = self.stall_timeout;
                account.end(format!("its peer stalled for over --stall-timeout ({timeout:?})"));
            }
            true
        });
        if self.budget.used() > self.budget.limit {
            self.make_room(&ledger, 0);
        }
    }

    /// Ends stalled streams, the largest first, until `wanted` more bytes fit. Tells if they do.
    fn make_room(&self, ledger: &Ledger, wanted: u64) -> bool {
        let (now, limit) = (self.now.load(Relaxed), self.limit_with(wanted));
        let (mut used, mut waiting) = (self.budget.used(), Vec::new());
        for account in ledger.accounts.iter().filter_map(Weak::upgrade) {
            let held = account.held.load(Relaxed);
            match account.ending.get() {
                Some(ending) if now <= ending.at + RELEASE_TICKS => {
                    used = used.saturating_sub(held)
                }
                None if held > 0 && account.is_waiting() => {
                    let never_read =
                        account.is_unread(|it| it.is_waiting() && it.longest_wait() == 0);
                    let rank = (account.is_stalled(now), never_read, held);
                    waiting.push((rank, account));
                }
                _ => {}
            }
        }
        waiting.sort_by_key(|&((is_stalled, never_read, held), _)| {
            Reverse((is_stalled, never_read && !is_stalled, held))
        });
        for ((is_stalled, _, held), account) in waiting {
            if used
                <= if is_stalled { limit - wanted } else { limit.saturating_add(TOLERATED_EXCESS) }
            {
                break;
            }
            account.end(format!(
                "it held {held} bytes while waiting for its peer, and the server was at \
                 --max-bytes-in-flight ({limit})"
            ));
            used = used.saturating_sub(held);
        }
        used <= limit - wanted
    }
}

/// What one stream, or one connection's unwritten output, holds and waits for.
pub(crate) struct Account {
    in_flight: Arc<InFlight>,
    connection: Option<Arc<Account>>,
    held: AtomicU64,
    /// Waiting for the peer to read.
    replies: Progress,
    /// Waiting for the rest of a request.
    request: Progress,
    estimate: OnceLock<Estimate>,
    /// The part of `held` that is the estimate.
    estimated: AtomicU64,
    is_listed: AtomicBool,
    /// Of a connection: what its streams hold.
    streams_hold: AtomicU64,
    /// Of a connection: one of its streams has been ended.
    lost_a_stream: AtomicBool,
    ending: OnceLock<Ending>,
    waker: AtomicWaker,
}

/// At most how much a stream keeps alive without holding it, such as a watcher's queue.
pub(crate) type Estimate = Arc<dyn Fn() -> u64 + Send + Sync>;

struct Ending {
    at: u64,
    reason: String,
}

impl Account {
    /// Counts bytes that cannot be refused.
    #[inline]
    pub fn count(self: &Arc<Self>, len: usize) -> Share {
        let mut share = Share { account: self.clone(), len: 0 };
        share.resize(len);
        share
    }

    /// Counts bytes if they fit.
    #[inline]
    pub fn try_reserve(self: &Arc<Self>, len: usize) -> Option<Share> {
        let (in_flight, len) = (&self.in_flight, len as u64);
        in_flight.budget.try_add_within(len, in_flight.limit_with(len)).then(|| self.reserved(len))
    }

    /// Ends stalled streams to make room. With `may_wait`, gives the others time to move or stall.
    pub async fn reserve(self: &Arc<Self>, len: usize, may_wait: bool) -> Result<Share, Status> {
        let (budget, wanted, last_tick) =
            (&self.in_flight.budget, len as u64, self.now() + ROOM_WAIT);
        let mut waiter = may_wait.then(|| Waiter::join(self));
        let overdraft_tick = self.now() + 2 * GRACE;
        while !(self.take_room(wanted) || self.now() >= overdraft_tick && self.overdraw(wanted)) {
            if !may_wait || wanted > budget.limit || self.now() >= last_tick {
                return Err(budget.refusal(wanted));
            }
            waiter.iter_mut().for_each(Waiter::give_way_if_suspect);
            tokio::time::sleep(ROOM_RETRY).await;
        }
        Ok(self.reserved(wanted))
    }

    #[inline]
    fn reserved(self: &Arc<Self>, len: u64) -> Share {
        self.add_held(len);
        Share { account: self.clone(), len }
    }

    /// Only the latest waiter ends streams: the earlier ones are likely to be the stalled client's
    /// own, and a neighbour should not queue behind them.
    fn take_room(self: &Arc<Self>, wanted: u64) -> bool {
        let InFlight { budget, ledger, .. } = &*self.in_flight;
        if budget.try_add_within(wanted, self.in_flight.limit_with(wanted)) {
            return true;
        }
        let ledger = ledger.lock();
        let is_latest = ledger.waiters.last().is_none_or(|it| it.as_ptr() == Arc::as_ptr(self));
        let fits = is_latest && wanted <= budget.limit && self.in_flight.make_room(&ledger, wanted);
        if fits {
            budget.add(wanted);
        }
        fits
    }

    /// A client that reads steadily can fill the budget too, and is not ended. So a connection that
    /// holds little may go some way past the limit.
    fn overdraw(&self, wanted: u64) -> bool {
        let budget = &self.in_flight.budget;
        let holds_little = |it: &Arc<Self>| it.streams_hold.load(Relaxed) < budget.limit / 4;
        self.connection.as_ref().is_some_and(holds_little)
            && budget.try_add_within(wanted, budget.limit.saturating_add(self.in_flight.overdraft))
    }

    /// It wraps, as the budget does.
    #[inline]
    fn add_held(&self, amount: u64) {
        self.held.fetch_add(amount, Relaxed);
        self.connection.iter().for_each(|it| _ = it.streams_hold.fetch_add(amount, Relaxed));
    }

    /// Counts `estimate` for as long as the stream is stalled.
    pub fn count_when_stalled(&self, estimate: Estimate) {
        self.estimate.get_or_init(|| estimate);
    }

    /// For an owner that is about to wait: why it must end, if it must. If not, it is woken then.
    #[inline]
    pub fn watch(self: &Arc<Self>, waker: &Waker) -> Option<&str> {
        if !self.is_listed.load(Relaxed) {
            self.is_listed.store(true, Relaxed);
            self.in_flight.ledger.lock().accounts.push(Arc::downgrade(self));
        }
        self.waker.register(waker);
        self.end_reason()
    }

    #[inline]
    pub fn end_reason(&self) -> Option<&str> {
        self.ending.get().map(|ending| &*ending.reason)
    }

    pub fn wake(&self) {
        self.waker.wake();
    }

    #[inline]
    pub fn set_awaits_reader(&self, awaits: bool) {
        self.replies.set_waiting(awaits, self.now());
    }

    #[inline]
    pub fn note_read(&self) {
        self.replies.advance(self.now());
    }

    #[inline]
    pub fn set_awaits_request(&self, awaits: bool) {
        self.request.set_waiting(awaits, self.now());
    }

    #[inline]
    fn now(&self) -> u64 {
        self.in_flight.now.load(Relaxed)
    }

    #[inline]
    pub fn awaits_request(&self) -> bool {
        self.request.is_waiting()
    }

    /// Behind a full socket a stream must wait its turn, so the connection has to fail `test` too.
    fn is_unread(&self, test: impl Fn(&Progress) -> bool) -> bool {
        let socket = self.connection.as_ref().map(|connection| &connection.replies);
        test(&self.replies) && socket.filter(|socket| socket.is_waiting()).is_none_or(test)
    }

    fn is_waiting(&self) -> bool {
        self.replies.is_waiting() || self.request.is_waiting()
    }

    /// A slow reader shows itself only when it opens its window, so it is judged by its own pace.
    fn is_stalled(&self, now: u64) -> bool {
        self.is_unread(|replies| {
            replies.waited(now) >= (4 * replies.longest_wait()).clamp(GRACE, LONGEST_GRACE)
        }) || self.request.waited(now) >= GRACE
    }

    fn update_estimate(&self, now: u64) {
        let Some(estimate) = self.estimate.get() else { return };
        let new = if self.is_stalled(now) { estimate() } else { 0 };
        self.adjust(self.estimated.swap(new, Relaxed), new);
    }

    #[inline]
    fn adjust(&self, old: u64, new: u64) {
        if old != new {
            self.add_held(new.wrapping_sub(old));
            self.in_flight.budget.add(new.wrapping_sub(old));
        }
    }

    fn end(&self, reason: String) {
        if self.ending.set(Ending { at: self.now(), reason }).is_ok() {
            self.in_flight.ended.fetch_add(1, Relaxed);
            self.connection.iter().for_each(|it| it.lost_a_stream.store(true, Relaxed));
            self.waker.wake();
        }
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.adjust(self.estimated.load(Relaxed), 0);
    }
}

struct Waiter<'a> {
    account: &'a Arc<Account>,
    has_given_way: bool,
}

impl<'a> Waiter<'a> {
    fn join(account: &'a Arc<Account>) -> Self {
        account.in_flight.ledger.lock().waiters.push(Arc::downgrade(account));
        Self { account, has_given_way: false }
    }

    /// A connection that has stalled before waits behind those that have not.
    fn give_way_if_suspect(&mut self) {
        let connection = self.account.connection.as_ref();
        if !self.has_given_way && connection.is_some_and(|it| it.lost_a_stream.load(Relaxed)) {
            self.has_given_way = true;
            let mut ledger = self.account.in_flight.ledger.lock();
            self.leave(&mut ledger);
            ledger.waiters.insert(0, Arc::downgrade(self.account));
        }
    }

    fn leave(&self, ledger: &mut Ledger) {
        ledger.waiters.retain(|it| it.as_ptr() != Arc::as_ptr(self.account));
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        self.leave(&mut self.account.in_flight.ledger.lock());
    }
}

/// Bytes that count until it is dropped.
pub(crate) struct Share {
    account: Arc<Account>,
    len: u64,
}

impl Share {
    #[inline]
    pub fn resize(&mut self, len: usize) {
        self.account.adjust(std::mem::replace(&mut self.len, len as u64), len as u64);
    }

    /// Takes over another share of the same account.
    pub fn merge(&mut self, mut other: Self) {
        self.len += std::mem::take(&mut other.len);
    }

    #[inline]
    pub fn account(&self) -> &Account {
        &self.account
    }
}

impl Drop for Share {
    #[inline]
    fn drop(&mut self) {
        self.resize(0);
    }
}
