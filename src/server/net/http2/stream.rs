//! One HTTP/2 stream: its input, its output, and all that can end it early.
//!
//! A handler waits only through its stream. During a wait, the stream's memory is counted, and
//! arriving frames are packed into one buffer, since h2 spends 256 bytes on even the smallest.

use std::future::poll_fn;
use std::pin::{Pin, pin};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::task::{Context, Poll, Waker, ready};

use bytes::Bytes;
use h2::server::SendResponse;
use h2::{Reason, RecvStream, SendStream};
use http::{HeaderMap, Response};
use tokio::time::{Sleep, sleep_until};
use tonic::Status;

use super::output::Output;
use super::queued::{Backlog, Queued};
use crate::budget::Charge;
use crate::rpc::UNAPPLIED_HEADER;
use crate::server::net::load::{Account, Kind, Place, Share, no_memory};

/// The sender's window opens in steps of this much.
const WINDOW_STEP: usize = 16 << 10;
/// About what h2, the headers and the handler take for a stream. Charged while it awaits a request,
/// unless its place was charged already.
const STREAM_OVERHEAD: usize = 4 << 10;

pub(crate) const REVOKED: &str = "the server's credentials have changed; open the stream again";

pub(crate) struct Stream {
    /// Received and not yet consumed. [`Self::try_input`] fills it.
    pub input: Bytes,
    /// The size of the buffer behind `input`, unless that is h2's.
    input_buffer: Option<usize>,
    /// What came after `input` while the handler waited.
    packed: Vec<u8>,
    /// What has been put into `input`, and still takes up the sender's window.
    unreleased: usize,
    /// For its input, from its first wait on.
    kept: Option<Charge>,
    /// What else the handler keeps and has no share for. It is charged with the input.
    pub also_kept: usize,
    body: RecvStream,
    timer: Option<Pin<Box<Sleep>>>,
    sender: Sender,
}

/// The half of a stream that outlives its handler, until the peer has taken all of the response.
pub(crate) struct Sender {
    respond: SendResponse<Box<Queued>>,
    data: Option<SendStream<Box<Queued>>>,
    backlog: Arc<Backlog>,
    account: Arc<Account>,
    place: Place,
    has_whole_request: bool,
    may_have_written: bool,
    pub was_cancelled: bool,
}

impl Stream {
    #[inline]
    pub(super) fn new(
        body: RecvStream,
        respond: SendResponse<Box<Queued>>,
        account: Arc<Account>,
    ) -> Self {
        let (input, input_buffer, packed, unreleased, kept, also_kept, timer) = Default::default();
        let (backlog, place) = Default::default();
        let sender = Sender {
            respond,
            data: None,
            backlog,
            account,
            place,
            has_whole_request: false,
            may_have_written: false,
            was_cancelled: false,
        };
        Self { input, input_buffer, packed, unreleased, kept, also_kept, body, timer, sender }
    }

    #[inline]
    pub fn account(&self) -> &Arc<Account> {
        &self.sender.account
    }

    /// Keeps the stream counted against its limit until the peer has taken the response.
    pub fn hold(&mut self, place: Place) {
        self.sender.place = place;
    }

    /// A write may have run, so lost replies must be reported as CANCELLED, and not as a refusal.
    pub fn note_write(&mut self) {
        self.sender.may_have_written = true;
    }

    /// For a write that was handed on, and may have run. To end it is then no refusal.
    pub fn with_outcome_unknown(&self, status: Status) -> Status {
        match self.sender.may_have_written && self.sender.end_reason().is_some() {
            true => Status::cancelled(status.message()),
            false => status,
        }
    }

    /// Fails if nobody wants an answer any more, or the caller may no longer have one.
    #[inline]
    pub fn check_wanted(&mut self) -> Result<(), Status> {
        if self.sender.account.is_past_deadline() {
            return Err(deadline_passed());
        }
        match self.sender.end_reason() {
            Some(reason) => Err(ended(reason)),
            None => self.sender.check_open(&mut Context::from_waker(Waker::noop())),
        }
    }

    /// Refills `input`, which must be empty. False at the end of the request, and `None` if nothing
    /// has come yet.
    #[inline]
    pub fn try_input(&mut self, context: &mut Context) -> Result<Option<bool>, Status> {
        self.release_consumed();
        if self.packed.is_empty() {
            match self.body.poll_data(context) {
                Poll::Ready(Some(Ok(data))) => (self.input, self.input_buffer) = (data, None),
                Poll::Ready(Some(Err(_))) => return Err(self.sender.cancelled()),
                Poll::Ready(None) => {
                    self.sender.has_whole_request = true;
                    self.sender.account.set_awaits_request(false);
                    return Ok(Some(false));
                }
                Poll::Pending => return Ok(None),
            }
        } else {
            self.input_buffer = Some(self.packed.capacity());
            self.input = std::mem::take(&mut self.packed).into();
        }
        self.unreleased += self.input.len();
        Ok(Some(true))
    }

    /// The window opens only for input that has been consumed, so a stream keeps one window of it.
    #[inline]
    fn release_consumed(&mut self) {
        let consumed = self.unreleased - self.input.len();
        if consumed >= WINDOW_STEP {
            self.unreleased -= consumed;
            // It fails only once the stream has been reset, which the next poll reports.
            let _ = self.body.flow_control().release_capacity(consumed);
        }
    }

    /// Waits for input, after [`Self::try_input`] found none. If `is_owed`, the peer is stalling
    /// rather than idle. Ready if the stream must end.
    pub fn poll_idle(&mut self, context: &mut Context, is_owed: bool) -> Poll<Status> {
        self.sender.account.set_awaits_request(is_owed);
        self.poll_end(context)
    }

    /// Waits for `event`, unless the stream ends first.
    pub async fn wait<T>(&mut self, event: impl Future<Output = T>) -> Result<T, Status> {
        let mut event = pin!(event);
        poll_fn(|context| match event.as_mut().poll(context) {
            Poll::Ready(value) => Poll::Ready(Ok(value)),
            Poll::Pending => {
                self.pack_arrivals(context);
                self.poll_end(context).map(Err)
            }
        })
        .await
    }

    /// Waits for `work`, which has begun and so must finish whatever becomes of the stream.
    pub async fn finish<T>(&mut self, work: impl Future<Output = T>) -> T {
        let mut work = pin!(work);
        poll_fn(|context| {
            let polled = work.as_mut().poll(context);
            if polled.is_pending() {
                self.pack_arrivals(context);
                let _ = self.poll_end(context);
            }
            polled
        })
        .await
    }

    /// Waits until HTTP/2 has at most `len` bytes of this stream's output.
    pub async fn wait_for_reader(&mut self, len: usize) -> Result<(), Status> {
        if self.sender.backlog.len.load(Relaxed) > len {
            let backlog = self.sender.backlog.clone();
            self.wait(poll_fn(|_| poll_backlog(&backlog, len))).await?;
        }
        Ok(())
    }

    fn pack_arrivals(&mut self, context: &mut Context) {
        while let Poll::Ready(Some(Ok(data))) = self.body.poll_data(context) {
            if data.len() > self.packed.capacity() - self.packed.len() {
                // It is charged by its capacity, so it does not double.
                self.packed.reserve_exact(data.len().max(self.packed.len() / 4));
            }
            self.packed.extend_from_slice(&data);
        }
    }

    /// What every wait does: counts what is kept meanwhile, and looks out for an end.
    fn poll_end(&mut self, context: &mut Context) -> Poll<Status> {
        // A slice keeps all of its buffer, whether that is h2's or one that is partly consumed.
        if self.input_buffer.is_none_or(|buffer| self.input.len() < buffer - buffer / 4) {
            self.input = Bytes::copy_from_slice(&self.input);
            self.input_buffer = Some(self.input.len());
        }
        self.release_consumed();
        self.charge_kept();
        if let Poll::Ready(status) = self.sender.poll_end(context) {
            return Poll::Ready(status);
        }
        let Some(&deadline) = self.sender.account.deadline.get() else { return Poll::Pending };
        let timer = self.timer.get_or_insert_with(|| Box::pin(sleep_until(deadline)));
        ready!(timer.as_mut().poll(context));
        Poll::Ready(deadline_passed())
    }

    /// A stream cannot refuse input that its window has let in. So it ends if that has no room.
    fn charge_kept(&mut self) {
        let Sender { account, place, .. } = &self.sender;
        let overhead = if account.awaits_request() && place.memory.is_none() {
            STREAM_OVERHEAD + place.headers
        } else {
            0
        };
        let len =
            overhead + self.input_buffer.unwrap_or(0) + self.packed.capacity() + self.also_kept;
        if len > 0 || self.kept.is_some() {
            let kept = self.kept.get_or_insert_with(|| account.stream_budget().charge(0));
            if !kept.try_resize(len as u64) {
                kept.resize(len as u64);
                account.end(no_memory(account.stream_budget(), "waiting streams").message().into());
            }
        }
    }

    #[inline]
    pub fn has_begun_response(&self) -> bool {
        self.sender.data.is_some()
    }

    /// Sending fails only on a stream that has been reset, which the next wait reports.
    #[inline]
    pub fn send_head(&mut self, head: Response<()>, is_last: bool) {
        match self.sender.respond.send_response(head, is_last) {
            Ok(data) => self.sender.data = Some(data),
            Err(_) => self.sender.was_cancelled = true,
        }
    }

    /// `reserved` is what has been counted for `output` already.
    #[inline]
    pub fn send(&mut self, output: Output, reserved: Option<Share>, is_last: bool) {
        let Sender { data: Some(data), backlog, account, .. } = &mut self.sender else { return };
        let share = reserved.unwrap_or_else(|| account.count(Kind::Reply, 0));
        let _ = data.send_data(Queued::new(output, backlog.clone(), share), is_last);
    }

    #[inline]
    pub fn send_trailers(&mut self, trailers: HeaderMap) {
        if let Some(data) = &mut self.sender.data {
            let _ = data.send_trailers(trailers);
        }
    }

    /// Drops the input, and whatever more arrives.
    #[inline]
    pub fn into_sender(self) -> Sender {
        self.sender.account.set_awaits_request(false);
        self.sender
    }
}

impl Sender {
    #[inline]
    pub fn is_done(&self) -> bool {
        let is_cut_off = self.was_cancelled || self.end_reason().is_some();
        self.backlog.len.load(Relaxed) == 0 || is_cut_off || self.account.is_revoked()
    }

    /// Whether the request ended and the response was taken. If not, a drop may send a reset.
    #[inline]
    pub fn has_closed_cleanly(&self) -> bool {
        self.has_whole_request && self.backlog.len.load(Relaxed) == 0
    }

    /// Why the server ended it, if it did.
    #[inline]
    pub fn end_reason(&self) -> Option<&str> {
        self.account.end_reason()
    }

    /// Until the peer has taken the response, or has stalled.
    pub async fn linger(mut self) -> Self {
        poll_fn(|context| match poll_backlog(&self.backlog, 0) {
            Poll::Ready(()) => Poll::Ready(()),
            Poll::Pending => self.poll_end(context).map(drop),
        })
        .await;
        self
    }

    fn poll_end(&mut self, context: &mut Context) -> Poll<Status> {
        if let Some(reason) = self.account.watch(context.waker()) {
            let status = ended(reason);
            self.reset_if_unread();
            return Poll::Ready(status);
        }
        self.check_open(context).err().map_or(Poll::Pending, Poll::Ready)
    }

    #[inline]
    fn check_open(&mut self, context: &mut Context) -> Result<(), Status> {
        if self.account.is_revoked() {
            return Err(self.revoked());
        }
        let reset = match &mut self.data {
            Some(data) => data.poll_reset(context),
            None => self.respond.poll_reset(context),
        };
        if reset.is_ready() { Err(self.cancelled()) } else { Ok(()) }
    }

    fn cancelled(&mut self) -> Status {
        self.was_cancelled = true;
        self.account.is_cancelled.store(true, Relaxed);
        Status::cancelled("the caller ended the call")
    }

    /// A client that has a new token by now can go on with it.
    fn revoked(&self) -> Status {
        let mut status = Status::unavailable(REVOKED);
        if !self.may_have_written {
            status.metadata_mut().insert(UNAPPLIED_HEADER, 1.into());
        }
        status
    }

    /// Resets a stream that has unread replies, since a status would queue behind them. gRPC reads
    /// the two reasons as CANCELLED and RESOURCE_EXHAUSTED.
    fn reset_if_unread(&mut self) {
        if self.backlog.len.load(Relaxed) > 0 {
            let reason =
                if self.may_have_written { Reason::CANCEL } else { Reason::ENHANCE_YOUR_CALM };
            self.respond.send_reset(reason);
        }
    }
}

impl Drop for Sender {
    #[inline]
    fn drop(&mut self) {
        self.reset_if_unread();
    }
}

/// The account's waker is woken when the backlog shrinks.
fn poll_backlog(backlog: &Backlog, len: usize) -> Poll<()> {
    let is_awaited = backlog.len.load(Relaxed) > len;
    backlog.is_awaited.store(is_awaited, Relaxed);
    if is_awaited { Poll::Pending } else { Poll::Ready(()) }
}

fn ended(reason: &str) -> Status {
    Status::resource_exhausted(format!("the stream was ended: {reason}"))
}

fn deadline_passed() -> Status {
    Status::deadline_exceeded("the call's grpc-timeout has passed")
}
