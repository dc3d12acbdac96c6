//! What each stream keeps in memory, what it waits for, and whether it may go on.
//!
//! A stream has an [`Account`], and holds a [`Share`] for each message. Requests and replies have a
//! pool each. A stream may wait for a reply's room while it holds a request's, and never the other
//! way round, so the waits cannot form a circle.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Arc, OnceLock, Weak};
use std::task::Waker;
use std::time::Duration;

use futures_util::task::AtomicWaker;
use parking_lot::Mutex;
use tokio::time::Instant;
use tonic::Status;

use super::pool::Pool;
use super::progress::Progress;
use crate::budget::Budget;
use crate::memory::Budgets;
use crate::server::auth::Grant;

/// A connection may always have one message of this size in memory, however short the room is.
pub(crate) const SMALL_MESSAGE_LEN: usize = 16 << 10;
/// How many ticks a message waits for room. By then every stream before it has moved or stalled.
const ROOM_WAIT: u64 = 100;
const GROWTH_RETRY: Duration = Duration::from_millis(10);

#[derive(Clone, Copy)]
pub(crate) enum Kind {
    Request,
    Reply,
}

/// What all accounts share.
pub(crate) struct InFlight {
    pub budgets: Arc<Budgets>,
    /// By [`Kind`].
    pub(super) pools: [Pool; 2],
    /// In ticks of the server's own, so that a pause of the whole process stalls no stream.
    pub(super) now: AtomicU64,
    /// Those that have had to wait. Most calls never do.
    pub(super) accounts: Mutex<Vec<Weak<Account>>>,
    /// How many streams and connections have been ended for a stall.
    pub stalls_ended: AtomicU64,
}

impl InFlight {
    pub fn new(budgets: Arc<Budgets>) -> Arc<Self> {
        let pools = [&budgets.requests, &budgets.replies].map(|it| Pool::new(it.clone()));
        let (now, accounts, stalls_ended) = Default::default();
        Arc::new(Self { budgets, pools, now, accounts, stalls_ended })
    }

    /// For a stream, `connection` is the account of its connection.
    #[inline]
    pub fn open_account(self: &Arc<Self>, connection: Option<Arc<Account>>) -> Arc<Account> {
        let (held, streams_want, replies, request, estimate, estimated) = Default::default();
        let (is_public, is_listed, deadline, grant, is_cancelled, ending, waker) =
            Default::default();
        Arc::new(Account {
            in_flight: self.clone(),
            connection,
            held,
            streams_want,
            replies,
            request,
            estimate,
            estimated,
            is_public,
            is_listed,
            deadline,
            grant,
            is_cancelled,
            ending,
            waker,
        })
    }
}

/// Of one stream, or of one connection's unwritten output.
pub(crate) struct Account {
    in_flight: Arc<InFlight>,
    pub(super) connection: Option<Arc<Account>>,
    /// By [`Kind`].
    pub(super) held: [AtomicU64; 2],
    /// Of a connection: what its streams hold, and wait for.
    streams_want: AtomicU64,
    /// Waiting for the peer to read.
    pub(super) replies: Progress,
    /// Waiting for the rest of a request.
    pub(super) request: Progress,
    pub(super) estimate: OnceLock<Estimate>,
    /// The part of `held` that is the estimate.
    estimated: AtomicU64,
    pub(super) is_public: AtomicBool,
    is_listed: AtomicBool,
    pub deadline: OnceLock<Instant>,
    pub grant: OnceLock<Grant>,
    pub is_cancelled: AtomicBool,
    /// When the server ended it, and why.
    pub(super) ending: OnceLock<(u64, String)>,
    waker: AtomicWaker,
}

/// At most how much a stream keeps alive without holding it, as a listing does.
type Estimate = Box<dyn Fn() -> u64 + Send + Sync>;

/// Its memory.
impl Account {
    /// Counts bytes that cannot be refused.
    #[inline]
    pub fn count(self: &Arc<Self>, kind: Kind, len: usize) -> Share {
        let mut share = Share { account: self.clone(), kind, len: 0 };
        share.resize(len);
        share
    }

    /// Counts a message if it need not wait.
    #[inline]
    pub fn try_reserve(self: &Arc<Self>, kind: Kind, len: usize) -> Option<Share> {
        let budget = &self.pool(kind).budget;
        let holds_little = || self.connection_wants() < SMALL_MESSAGE_LEN as u64;
        if len <= SMALL_MESSAGE_LEN && (budget.used() <= budget.limit() || holds_little()) {
            return Some(self.count(kind, len));
        }
        self.pool(kind).try_take(len as u64).then(|| self.reserved(kind, len as u64))
    }

    /// Waits for room. Meanwhile, stalled streams are ended to make it.
    pub async fn reserve(self: &Arc<Self>, kind: Kind, len: usize) -> Result<Share, Status> {
        if let Some(share) = self.try_reserve(kind, len) {
            return Ok(share);
        }
        if len > self.most() {
            return Err(self.refusal(kind, len));
        }
        let (wanted, last_tick) = (Wanted::new(self, len as u64), self.now() + ROOM_WAIT);
        let is_late = || self.now() >= last_tick;
        match self.pool(kind).take(wanted.len, self.connection_wants(), is_late).await {
            true => Ok(self.reserved(kind, wanted.len)),
            false => Err(self.refusal(kind, len)),
        }
    }

    /// Whether a request is larger than all the room that requests have at present.
    pub fn is_oversize(&self, len: usize) -> bool {
        len as u64 > self.pool(Kind::Request).budget.limit()
    }

    /// Has room set aside for the largest request, and waits until the entries have left it.
    pub async fn grow_requests(&self) {
        self.in_flight.budgets.is_large_request_due.store(true, Relaxed);
        let last_tick = self.now() + ROOM_WAIT;
        while self.is_oversize(self.most()) && self.now() < last_tick {
            tokio::time::sleep(GROWTH_RETRY).await;
        }
    }

    /// Whether it needs no token.
    pub fn is_public(&self) -> bool {
        self.is_public.load(Relaxed)
    }

    /// Counts a refusal, and words it.
    pub fn refusal(&self, kind: Kind, len: usize) -> Status {
        let budget = &self.pool(kind).budget;
        budget.note_refusal();
        Status::resource_exhausted(format!(
            "the server is at its limit: --max-bytes-in-flight is {}, with {} in use and {len} more \
             asked for",
            self.most(),
            budget.used()
        ))
    }

    /// The largest message that could ever get room.
    pub fn most(&self) -> usize {
        self.pool(Kind::Reply).budget.limit().try_into().unwrap_or(usize::MAX)
    }

    /// Whether a reply is likely to have to wait.
    #[inline]
    pub fn are_replies_short_of_room(&self) -> bool {
        let pool = self.pool(Kind::Reply);
        pool.waiting() > 0 || pool.budget.used() > pool.budget.limit()
    }

    /// For the stream itself, and the input that it keeps while it waits.
    pub fn stream_budget(&self) -> &Arc<Budget> {
        let budgets = &self.in_flight.budgets;
        if self.is_public() { &budgets.public } else { &budgets.streams }
    }

    /// Counts `estimate` for as long as the stream is stalled.
    pub fn count_when_stalled(&self, estimate: Estimate) {
        self.estimate.get_or_init(|| estimate);
    }

    pub(super) fn set_estimated(&self, new: u64) {
        self.exchange(Kind::Reply, self.estimated.swap(new, Relaxed), new);
    }

    #[inline]
    fn pool(&self, kind: Kind) -> &Pool {
        &self.in_flight.pools[kind as usize]
    }

    fn connection_wants(&self) -> u64 {
        self.connection.as_ref().map_or(0, |it| it.streams_want.load(Relaxed))
    }

    /// For bytes that the pool has counted already.
    #[inline]
    fn reserved(self: &Arc<Self>, kind: Kind, len: u64) -> Share {
        self.held[kind as usize].fetch_add(len, Relaxed);
        self.want(len);
        Share { account: self.clone(), kind, len }
    }

    #[inline]
    fn exchange(&self, kind: Kind, old: u64, new: u64) {
        if old != new {
            self.held[kind as usize].fetch_add(new.wrapping_sub(old), Relaxed);
            self.want(new.wrapping_sub(old));
            self.pool(kind).exchange(old, new);
        }
    }

    /// It wraps, so adding a negated amount subtracts.
    #[inline]
    fn want(&self, more: u64) {
        self.connection.iter().for_each(|it| _ = it.streams_want.fetch_add(more, Relaxed));
    }
}

/// Its waits, and its end.
impl Account {
    /// For an owner that is about to wait: why it must end, if it must. If not, it is woken then.
    #[inline]
    pub fn watch(self: &Arc<Self>, waker: &Waker) -> Option<&str> {
        if !self.is_listed.load(Relaxed) {
            self.is_listed.store(true, Relaxed);
            self.in_flight.accounts.lock().push(Arc::downgrade(self));
        }
        self.waker.register(waker);
        self.end_reason()
    }

    #[inline]
    pub fn end_reason(&self) -> Option<&str> {
        self.ending.get().map(|(_, reason)| &**reason)
    }

    /// Returns false if it had been ended already.
    pub fn end(&self, reason: String) -> bool {
        let is_first = self.ending.set((self.now(), reason)).is_ok();
        self.wake();
        is_first
    }

    /// Whether a reload has taken away its token, or its connection's certificate.
    #[inline]
    pub fn is_revoked(&self) -> bool {
        let is_revoked = |account: &Self| account.grant.get().is_some_and(|grant| !grant.stands());
        is_revoked(self) || self.connection.as_deref().is_some_and(is_revoked)
    }

    #[inline]
    pub fn is_past_deadline(&self) -> bool {
        self.deadline.get().is_some_and(|&deadline| Instant::now() >= deadline)
    }

    /// Whether nothing more should be begun for it. Any thread may ask.
    pub fn is_over(&self) -> bool {
        let is_ended = self.is_cancelled.load(Relaxed) || self.end_reason().is_some();
        is_ended || self.is_revoked() || self.is_past_deadline()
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
    pub fn awaits_request(&self) -> bool {
        self.request.is_waiting()
    }

    #[inline]
    fn now(&self) -> u64 {
        self.in_flight.now.load(Relaxed)
    }
}

impl Drop for Account {
    fn drop(&mut self) {
        self.exchange(Kind::Reply, self.estimated.load(Relaxed), 0);
    }
}

/// Bytes that a stream waits for. They count against its connection's rank until this is dropped.
struct Wanted<'a> {
    account: &'a Account,
    len: u64,
}

impl<'a> Wanted<'a> {
    fn new(account: &'a Account, len: u64) -> Self {
        account.want(len);
        Self { account, len }
    }
}

impl Drop for Wanted<'_> {
    fn drop(&mut self) {
        self.account.want(self.len.wrapping_neg());
    }
}

/// Bytes that count until it is dropped.
pub(crate) struct Share {
    account: Arc<Account>,
    kind: Kind,
    len: u64,
}

impl Share {
    #[inline]
    pub fn resize(&mut self, len: usize) {
        self.account.exchange(self.kind, std::mem::replace(&mut self.len, len as u64), len as u64);
    }

    /// Whether it now has at least `len`, without a wait.
    pub fn try_grow_to(&mut self, len: usize) -> bool {
        let missing = len.saturating_sub(self.len as usize);
        let more = (missing > 0).then(|| self.account.try_reserve(self.kind, missing)).flatten();
        self.len += more.map_or(0, |mut more| std::mem::take(&mut more.len));
        self.len >= len as u64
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
