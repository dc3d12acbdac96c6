//! The socket as h2 sees it. h2 would make a system call for each frame, and read for as long as
//! there is input. Here its writes are gathered, and its reads rationed, for one turn at a time.

use std::cell::Cell;
use std::io::{self, IoSlice};
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};

use bytes::{Buf, BufMut, Bytes};
use parking_lot::Mutex;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf, copy, sink};

use super::output::Output;
use super::ration::Ration;
use crate::rpc::transport::Transport;

const WRITE_PER_TURN: usize = 1 << 20;
/// How much of a turn's output may be copied. The rest is lent: see [`lend`].
const COPY_PER_TURN: usize = 256 << 10;
/// A smaller piece costs the kernel more as a slice of its own than it costs to copy.
const SMALLEST_LOAN: usize = 8 << 10;
/// Enough for a turn's loans, and the frame headers between them.
const SLICES: usize = 2 * WRITE_PER_TURN / SMALLEST_LOAN + 1;
/// No read begins past this, which bounds the frames that h2 queues before anybody takes them.
const READ_PER_TURN: usize = 64 << 10;

thread_local! {
    /// Connections take turns with one buffer, and keep it only while their socket is full.
    static SPARE_BUFFER: Cell<Option<Output>> = const { Cell::new(None) };
    static LOAN: Cell<Option<Bytes>> = const { Cell::new(None) };
}

/// Offers the `Bytes` behind the slice that h2 is about to write, so that the socket can keep a
/// reference instead of a copy. h2 itself passes on only the slice.
#[inline]
pub(super) fn lend(piece: &Bytes) {
    if piece.len() >= SMALLEST_LOAN {
        LOAN.set(Some(piece.clone()));
    }
}

#[inline]
fn borrow(slice: &[u8]) -> Option<Bytes> {
    let mut piece = LOAN.take().filter(|piece| piece.as_ptr() == slice.as_ptr())?;
    piece.truncate(slice.len());
    (piece.len() == slice.len() && slice.len() >= SMALLEST_LOAN).then_some(piece)
}

/// Shared by h2 and the loop that drives it, which are in one task.
#[derive(Clone)]
pub(super) struct Socket(Arc<Mutex<State>>);

struct State {
    transport: Box<dyn Transport>,
    gathered: Option<Output>,
    needs_flush: bool,
    read_this_turn: usize,
    ration: Option<Ration>,
    /// A read found nothing. New input is not noticed during a turn, so reading again is useless.
    is_drained: bool,
    /// False during the handshake.
    takes_turns: bool,
    read_was_cut: bool,
    write_was_cut: bool,
    was_blocked: bool,
    has_heard: bool,
}

pub(super) struct TurnEnd {
    /// h2 has more to read or write, and nothing will wake it for that.
    pub has_more: bool,
    pub wrote: bool,
    /// The size of the buffer that is kept because the socket is full, if it is.
    pub blocked: Option<usize>,
}

impl Socket {
    pub fn new(transport: Box<dyn Transport>, frames_per_turn: Option<u32>) -> Self {
        Self(Arc::new(Mutex::new(State {
            transport,
            gathered: None,
            needs_flush: false,
            read_this_turn: 0,
            ration: frames_per_turn.map(Ration::new),
            is_drained: false,
            takes_turns: false,
            read_was_cut: false,
            write_was_cut: false,
            was_blocked: false,
            has_heard: false,
        })))
    }

    /// Writes what was gathered.
    #[inline]
    pub fn end_turn(&self, context: &mut Context) -> io::Result<TurnEnd> {
        let state = &mut *self.0.lock();
        let before = state.unwritten();
        let is_blocked = state.poll_write_gathered(context)?.is_pending();
        let wrote = state.unwritten() < before;
        LOAN.take();
        // A full socket that takes bytes again shows that the peer is alive.
        state.has_heard |= std::mem::replace(&mut state.was_blocked, is_blocked) && wrote;
        (state.read_this_turn, state.is_drained, state.takes_turns) = (0, false, true);
        state.ration.iter_mut().for_each(Ration::begin_turn);
        let can_write_more = !is_blocked && std::mem::take(&mut state.write_was_cut);
        Ok(TurnEnd {
            has_more: std::mem::take(&mut state.read_was_cut) || can_write_more,
            wrote,
            blocked: is_blocked.then(|| state.keep_unwritten()),
        })
    }

    /// Whether the peer has shown life since the last call.
    pub fn take_heard(&self) -> bool {
        std::mem::take(&mut self.0.lock().has_heard)
    }

    /// Reads and drops input until the peer closes. If the server closed first, further input would
    /// reset the connection, and the peer would lose the last replies.
    pub async fn wait_for_peer_to_close(self) {
        if let Some(state) = Arc::into_inner(self.0) {
            let _ = copy(&mut state.into_inner().transport, &mut sink()).await;
        }
    }
}

impl State {
    #[inline]
    fn unwritten(&self) -> usize {
        self.gathered.as_ref().map_or(0, Output::remaining)
    }

    /// Copies lent pieces, since a small one can keep a large value alive. Returns the size kept.
    fn keep_unwritten(&mut self) -> usize {
        let Some(gathered) = &mut self.gathered else { return 0 };
        if gathered.has_pieces() {
            let mut copy = Output::default();
            copy.bytes.put(&mut *gathered);
            *gathered = copy;
        }
        gathered.size()
    }

    #[inline]
    fn poll_write_gathered(&mut self, context: &mut Context) -> Poll<io::Result<()>> {
        while let Some(gathered) = self.gathered.as_mut().filter(|it| it.has_remaining()) {
            let transport = Pin::new(&mut self.transport);
            let len = ready!(if gathered.has_pieces() {
                let mut slices = [IoSlice::new(&[]); SLICES];
                let count = gathered.chunks_vectored(&mut slices);
                transport.poll_write_vectored(context, &slices[..count])
            } else {
                transport.poll_write(context, gathered.chunk())
            })?;
            if len == 0 {
                return Poll::Ready(Err(io::ErrorKind::WriteZero.into()));
            }
            gathered.advance(len);
            self.needs_flush = true;
        }
        if let Some(mut gathered) = self.gathered.take() {
            gathered.clear();
            SPARE_BUFFER.set(Some(gathered));
        }
        // TLS has a buffer of its own.
        if self.needs_flush {
            ready!(Pin::new(&mut self.transport).poll_flush(context))?;
            self.needs_flush = false;
        }
        Poll::Ready(Ok(()))
    }
}

impl AsyncRead for Socket {
    #[inline]
    fn poll_read(
        self: Pin<&mut Self>,
        context: &mut Context,
        buffer: &mut ReadBuf,
    ) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        let is_spent = state.ration.as_ref().is_some_and(Ration::is_spent);
        if state.is_drained || state.read_this_turn >= READ_PER_TURN || is_spent {
            state.read_was_cut = !state.is_drained;
            return Poll::Pending;
        }
        if state.ration.as_mut().is_some_and(|ration| ration.give_held_over(buffer)) {
            return Poll::Ready(Ok(()));
        }
        let before = buffer.filled().len();
        let polled = Pin::new(&mut state.transport).poll_read(context, buffer)?;
        state.is_drained = polled.is_pending() && state.takes_turns;
        ready!(polled);
        state.read_this_turn += buffer.filled().len() - before;
        state.ration.iter_mut().for_each(|ration| ration.hold_over(buffer, before));
        state.has_heard = true;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for Socket {
    #[inline]
    fn poll_write(self: Pin<&mut Self>, _: &mut Context, bytes: &[u8]) -> Poll<io::Result<usize>> {
        let state = &mut *self.0.lock();
        let gathered =
            state.gathered.get_or_insert_with(|| SPARE_BUFFER.take().unwrap_or_default());
        let room = COPY_PER_TURN.saturating_sub(gathered.bytes.len());
        if room == 0 || gathered.remaining() >= WRITE_PER_TURN {
            state.write_was_cut = true;
            return Poll::Pending;
        }
        let bytes = &bytes[..bytes.len().min(WRITE_PER_TURN)];
        if let Some(piece) = borrow(bytes) {
            gathered.attach(piece);
            return Poll::Ready(Ok(bytes.len()));
        }
        gathered.bytes.extend_from_slice(&bytes[..bytes.len().min(room)]);
        Poll::Ready(Ok(bytes.len().min(room)))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(self: Pin<&mut Self>, context: &mut Context) -> Poll<io::Result<()>> {
        let state = &mut *self.0.lock();
        ready!(state.poll_write_gathered(context))?;
        Pin::new(&mut state.transport).poll_shutdown(context)
    }
}
