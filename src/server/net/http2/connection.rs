//! One HTTP/2 connection and all its streams, in one task.
//!
//! The work goes in turns. A turn reads what has come, runs every stream that can move, and ends
//! with one write. If there is more to do, the thread's other connections go first.

use std::future::{pending, poll_fn};
use std::pin::pin;
use std::sync::Arc;
use std::task::{Context, Poll};
use std::time::{Duration, Instant};

use futures_util::future::BoxFuture;
use futures_util::stream::FuturesUnordered;
use futures_util::{FutureExt, StreamExt};
use h2::{Ping, PingPong, Reason};
use http::request::Parts;
use tokio::task::yield_now;
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::alarm::Alarm;
use super::queued::{self, Queued};
use super::socket::Socket;
use super::stream::{Sender, Stream};
use crate::rpc::transport::Transport;
use crate::server::auth::Grant;
use crate::server::net::load::{Account, Buffers, InFlight, Kind, Place, Share, no_memory};
use crate::server::process::LoadLimits;

/// The largest window, so that stalled streams cannot use up their neighbours' share. Their memory
/// is bounded by the budgets instead.
const CONNECTION_WINDOW: u32 = i32::MAX as u32;
/// What h2 keeps, for the connection's life, for each stream that has been open at once. A
/// connection's first charge covers a few.
const STREAM_SLOT_COST: u64 = 768;
const FIRST_STREAM_SLOTS: usize = 16;
pub(super) const MAX_HEADER_LIST: u32 = 16 << 10;
/// How often h2 and the streams may wake each other in one turn.
const PASSES_PER_TURN: usize = 8;
/// A flood is when, within this time, cancelled calls far outnumber answered ones.
const FLOOD_INTERVAL: Duration = Duration::from_secs(10);
const SMALLEST_FLOOD: usize = 10_000;

/// Why a connection ended before its time.
pub(crate) enum Failure {
    /// The peer or the network ended it.
    Lost(String),
    /// The server ended it.
    Ended(String),
}

impl From<h2::Error> for Failure {
    fn from(error: h2::Error) -> Self {
        match error.reason() {
            Some(reason) if !error.is_remote() => {
                Self::Ended(format!("it broke the rules of HTTP/2: {reason:?}, {reason}"))
            }
            _ => error.into_io().map_or(Self::Lost("the peer went away".into()), Self::from),
        }
    }
}

impl From<std::io::Error> for Failure {
    fn from(error: std::io::Error) -> Self {
        match error.kind() {
            std::io::ErrorKind::InvalidData => Self::Ended(error.to_string()),
            _ => Self::Lost(error.to_string()),
        }
    }
}

enum Event {
    Drain,
    Close,
    KeepaliveTick,
    Lingered(Sender),
}

pub(crate) struct Connection {
    http: h2::server::Connection<Socket, Box<Queued>>,
    socket: Socket,
    in_flight: Arc<InFlight>,
    /// Counts the output that the socket has not taken yet.
    account: Arc<Account>,
    unwritten: Share,
    full_socket_cost: usize,
    place: Place,
    stream_slots: usize,
    /// Streams that finished since the socket last took anything. h2 still holds their last frames.
    retired_unwritten: usize,
    /// Streams whose handlers have returned in this turn.
    answered: Vec<Sender>,
    events: FuturesUnordered<BoxFuture<'static, Event>>,
    pings: Option<PingPong>,
    keepalive: Duration,
    silent_ticks: u32,
    cancellations: Cancellations,
}

/// The keepalive is checked this many times in each of its periods.
const KEEPALIVE_TICKS: u32 = 4;

impl Connection {
    pub async fn handshake(
        (transport, grant): (Box<dyn Transport>, Option<Grant>),
        (place, buffers): (Place, Buffers),
        limits: &LoadLimits,
        in_flight: &Arc<InFlight>,
    ) -> Result<Self, Failure> {
        // Above our own limit, which gives an error. At HTTP/2's limit, clients queue silently.
        let max_streams = u32::try_from(limits.max_streams.saturating_add(128)).unwrap_or(u32::MAX);
        let flood = SMALLEST_FLOOD.max(max_streams as usize);
        let socket = Socket::new(transport, buffers.frames_per_turn);
        let handshake = h2::server::Builder::new()
            .max_concurrent_streams(max_streams)
            .initial_window_size(buffers.stream_window)
            .initial_connection_window_size(CONNECTION_WINDOW)
            .max_frame_size(buffers.max_frame)
            .max_header_list_size(MAX_HEADER_LIST)
            // h2 queues no more than one turn's input, so its flood guards would only catch honest
            // clients: those that send a frame for each message, or cancel many calls at once.
            .data_frame_budget(usize::MAX)
            .max_pending_accept_reset_streams(usize::MAX)
            .max_local_error_reset_streams(Some(flood))
            .handshake(socket.clone());
        let mut http = handshake.await.map_err(|error| match Failure::from(error) {
            Failure::Ended(_) => {
                Failure::Ended("it does not speak HTTP/2; do both sides agree on TLS?".into())
            }
            lost => lost,
        })?;
        let account = in_flight.open_account(None);
        let _ = grant.map(|grant| account.grant.set(grant));
        Ok(Self {
            pings: http.ping_pong(),
            http,
            socket,
            in_flight: in_flight.clone(),
            unwritten: account.count(Kind::Reply, 0),
            full_socket_cost: buffers.full_socket_cost(),
            place,
            stream_slots: FIRST_STREAM_SLOTS,
            account,
            retired_unwritten: 0,
            answered: Vec::new(),
            events: FuturesUnordered::new(),
            keepalive: limits.keepalive,
            silent_ticks: 0,
            cancellations: Cancellations { count: 0, flood, since: Instant::now() },
        })
    }

    /// Runs `handle` for each request, in `calls`. Calls still there at the end find their streams
    /// closed. After `drain`, the peer is asked to make no more calls. After `close`, it is told
    /// which requests were not taken, so that it can send them elsewhere.
    pub async fn serve<F: Future<Output = Sender>>(
        mut self,
        calls: &mut FuturesUnordered<F>,
        handle: impl Fn(Parts, Stream, Option<Status>) -> F,
        drain: impl Future<Output = ()> + Send + 'static,
        close: CancellationToken,
        on_stall: impl Fn(&str),
    ) -> Result<(), Failure> {
        self.events.push(drain.map(|()| Event::Drain).boxed());
        self.events.push(close.cancelled_owned().map(|()| Event::Close).boxed());
        self.schedule_keepalive();
        let (http_alarm, calls_alarm) = (Alarm::new(), Alarm::new());
        poll_fn(|task| {
            let mut passes = 0;
            calls_alarm.unset();
            let (http_context, context) = (&mut http_alarm.context(), &mut calls_alarm.context());
            // Accepting does not count as a pass, since a turn's reading is limited anyway.
            while passes < PASSES_PER_TURN {
                http_alarm.clear();
                match self.http.poll_accept(http_context)? {
                    Poll::Ready(Some((request, respond))) => {
                        let (head, body) = request.into_parts();
                        let account = self.in_flight.open_account(Some(self.account.clone()));
                        let stream = Stream::new(body, respond, account);
                        let refusal = self.find_stream_slot(calls.len()).err();
                        calls.push(handle(head, stream, refusal));
                    }
                    Poll::Ready(None) => return Poll::Ready(Ok::<_, Failure>(())),
                    Poll::Pending if http_alarm.has_rung() || calls_alarm.has_rung() => passes += 1,
                    Poll::Pending => break,
                }
                calls_alarm.clear();
                self.poll_events(context)?;
                while let Poll::Ready(Some(sender)) = calls.poll_next_unpin(context) {
                    self.answered.push(sender);
                }
            }
            let leaves_work = self.retire_answered(&on_stall);
            // h2 rings the alarm whenever a stream is dropped, though it seldom has work then.
            http_alarm.clear();
            let has_more = self.end_turn(http_context)? || leaves_work || passes == PASSES_PER_TURN;
            if leaves_work {
                context.waker().wake_by_ref();
            }
            if has_more || !(http_alarm.set(task.waker()) && calls_alarm.set(task.waker())) {
                // Unlike a plain wake, this lets the runtime look for other sockets' input first.
                let _ = pin!(yield_now()).poll(task);
            }
            Poll::Pending
        })
        .await?;
        let (socket, _place, patience) = self.into_socket();
        let finish_calls = async {
            while let Some(sender) = calls.next().await {
                sender.end_reason().map(&on_stall);
            }
            pending().await
        };
        tokio::select! {
            _ = timeout(patience, socket.wait_for_peer_to_close()) => Ok(()),
            never = finish_calls => never,
        }
    }

    #[inline]
    fn find_stream_slot(&mut self, calls: usize) -> Result<(), Status> {
        let Some(memory) = &mut self.place.memory else { return Ok(()) };
        if calls + self.events.len() >= self.stream_slots {
            if !memory.try_resize(memory.amount() + STREAM_SLOT_COST) {
                let holders = "connections, so this one can have no more calls at once";
                return Err(no_memory(&self.in_flight.budgets.connections, holders));
            }
            self.stream_slots += 1;
        }
        Ok(())
    }

    /// Closes the remaining streams. Returns the socket with its place, and how long the peer may be silent.
    fn into_socket(self) -> (Socket, Place, Duration) {
        (self.socket, self.place, self.keepalive)
    }

    /// Tells whether another turn is due.
    #[inline]
    fn end_turn(&mut self, context: &mut Context) -> Result<bool, Failure> {
        if self.cancellations.is_flood() {
            self.http.abrupt_shutdown(Reason::ENHANCE_YOUR_CALM);
            let _ = self.http.poll_closed(context);
            let flood = self.cancellations.flood;
            return Err(Failure::Ended(format!(
                "it cancelled over {flood} more calls than it completed within {FLOOD_INTERVAL:?}"
            )));
        }
        let turn = self.socket.end_turn(context)?;
        if turn.wrote || turn.blocked.is_none() {
            self.account.note_read();
            self.retired_unwritten = 0;
        }
        // If the socket has just drained but more output is due, the wait for the reader goes on.
        if turn.blocked.is_some() || !turn.has_more {
            self.account.set_awaits_reader(turn.blocked.is_some());
        }
        let besides = self.retired_unwritten * queued::OVERHEAD + self.full_socket_cost;
        self.unwritten.resize(turn.blocked.map_or(0, |buffer| buffer + besides));
        let end_reason = match turn.blocked.is_some() || self.account.grant.get().is_some() {
            true => self.account.watch(context.waker()),
            false => self.account.end_reason(),
        };
        if self.account.is_revoked() {
            return Err(Failure::Ended("its certificate's CA is no longer trusted".into()));
        }
        end_reason.map_or(Ok(turn.has_more), |reason| Err(Failure::Ended(reason.into())))
    }

    /// Drops answered streams, or has them linger until read. Returns whether more work may be due.
    #[inline]
    fn retire_answered(&mut self, on_stall: impl Fn(&str)) -> bool {
        let mut leaves_work = false;
        while let Some(sender) = self.answered.pop() {
            leaves_work |= !sender.has_closed_cleanly();
            if sender.is_done() {
                self.retired_unwritten += 1;
                self.cancellations.note(sender.was_cancelled);
                sender.end_reason().map(&on_stall);
            } else {
                self.events.push(sender.linger().map(Event::Lingered).boxed());
            }
        }
        leaves_work
    }

    #[inline]
    fn poll_events(&mut self, context: &mut Context) -> Result<(), Failure> {
        while let Poll::Ready(Some(event)) = self.events.poll_next_unpin(context) {
            match event {
                Event::Drain => self.http.graceful_shutdown(),
                Event::Close => self.http.abrupt_shutdown(Reason::NO_ERROR),
                Event::KeepaliveTick => self.check_alive(context)?,
                Event::Lingered(sender) => self.answered.push(sender),
            }
        }
        Ok(())
    }

    fn schedule_keepalive(&mut self) {
        let tick = tokio::time::sleep(self.keepalive / KEEPALIVE_TICKS);
        self.events.push(tick.map(|()| Event::KeepaliveTick).boxed());
    }

    fn check_alive(&mut self, context: &mut Context) -> Result<(), Failure> {
        self.silent_ticks = if self.socket.take_heard() { 0 } else { self.silent_ticks + 1 };
        if self.silent_ticks == 2 * KEEPALIVE_TICKS {
            let keepalive = self.keepalive;
            return Err(Failure::Ended(format!(
                "no answer to a ping in --keepalive ({keepalive:?})"
            )));
        }
        if let Some(pings) = self.pings.as_mut().filter(|_| self.silent_ticks == KEEPALIVE_TICKS) {
            // Any input is an answer. h2 sends another ping only once the last pong is taken.
            let _ = pings.poll_pong(context);
            let _ = pings.send_ping(Ping::opaque());
        }
        self.schedule_keepalive();
        Ok(())
    }
}

/// Tells a flood of opened and cancelled calls from many deadlines that pass together.
struct Cancellations {
    /// Cancelled calls, less the calls that were answered.
    count: usize,
    flood: usize,
    since: Instant,
}

impl Cancellations {
    #[inline]
    fn note(&mut self, was_cancelled: bool) {
        if was_cancelled && self.since.elapsed() > FLOOD_INTERVAL {
            (self.count, self.since) = (0, Instant::now());
        }
        self.count = if was_cancelled { self.count + 1 } else { self.count.saturating_sub(1) };
    }

    #[inline]
    fn is_flood(&self) -> bool {
        self.count > self.flood
    }
}
