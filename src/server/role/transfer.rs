//! A snapshot that arrives in chunks, read as a file.

use std::io::{self, Read};
use std::time::Duration;

use bytes::Bytes;
use futures_util::{Stream, StreamExt};
use tokio::runtime::Handle;
use tokio::time::timeout;
use tonic::Status;

use crate::rpc::connect::describe;

pub(super) const STALL_TIMEOUT: Duration = Duration::from_secs(60);

/// Reading blocks, so it is for a thread outside the runtime.
pub(crate) struct Transfer<S> {
    chunks: S,
    chunk: Bytes,
    runtime: Handle,
    /// The bytes so far.
    pub len: u64,
    /// Why the stream broke off, if it did.
    pub failure: Option<Status>,
}

impl<S> Transfer<S> {
    pub fn new(chunks: S, runtime: Handle) -> Self {
        Self { chunks, chunk: Bytes::new(), runtime, len: 0, failure: None }
    }
}

impl<S: Stream<Item = Result<Bytes, Status>> + Unpin> Read for Transfer<S> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            let next =
                self.runtime.block_on(async { timeout(STALL_TIMEOUT, self.chunks.next()).await });
            let stalled =
                || Status::deadline_exceeded(format!("nothing came for {STALL_TIMEOUT:?}"));
            match next.unwrap_or_else(|_| Some(Err(stalled()))) {
                Some(Ok(chunk)) => self.chunk = chunk,
                Some(Err(status)) => {
                    return Err(io::Error::other(describe(self.failure.insert(status))));
                }
                None => return Ok(0),
            }
        }
        let len = buffer.len().min(self.chunk.len());
        buffer[..len].copy_from_slice(&self.chunk.split_to(len));
        self.len += len as u64;
        Ok(len)
    }
}
