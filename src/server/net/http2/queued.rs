//! A stream's output while h2 has it.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicUsize};

use bytes::Buf;

use super::output::Output;
use super::socket;
use crate::server::net::load::Share;

/// About what h2 and the allocator take for a frame that waits.
pub(super) const OVERHEAD: usize = 512;

/// How much of one stream's output h2 still has.
#[derive(Default)]
pub(super) struct Backlog {
    pub len: AtomicUsize,
    /// Whether the stream waits for it to shrink.
    pub is_awaited: AtomicBool,
}

/// Output that h2 holds. It counts as bytes in flight, and reports each read as progress.
pub(super) struct Queued {
    output: Output,
    len: usize,
    backlog: Arc<Backlog>,
    share: Share,
}

impl Queued {
    /// Boxed, since h2 moves it about a lot.
    #[inline]
    pub fn new(output: Output, backlog: Arc<Backlog>, mut share: Share) -> Box<Self> {
        let len = output.remaining();
        share.resize(OVERHEAD + output.size());
        share.account().set_awaits_reader(true);
        backlog.len.fetch_add(len, Relaxed);
        Box::new(Self { output, len, backlog, share })
    }
}

impl Buf for Queued {
    #[inline]
    fn remaining(&self) -> usize {
        self.output.remaining()
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        if let Some(piece) = self.output.next_piece() {
            socket::lend(piece);
        }
        self.output.chunk()
    }

    #[inline]
    fn advance(&mut self, count: usize) {
        self.output.advance(count);
        self.share.account().note_read();
    }
}

impl Drop for Queued {
    #[inline]
    fn drop(&mut self) {
        let account = self.share.account();
        account.set_awaits_reader(self.backlog.len.fetch_sub(self.len, Relaxed) > self.len);
        if self.backlog.is_awaited.load(Relaxed) {
            account.wake();
        }
    }
}
