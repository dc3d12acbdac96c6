//! The changes of one append.

use std::io;

use smallvec::SmallVec;

use super::layout::Change;
use crate::cache::UnixNanos;
use crate::persist::codec;
use crate::persist::frame::{self, HEAD_LEN, Kind};

/// One block, or several if it was split. A replay takes each block whole or not at all.
#[derive(Clone)]
pub(crate) struct Batch {
    pub(super) written_at: UnixNanos,
    bytes: Vec<u8>,
    block_starts: SmallVec<[usize; 4]>,
    in_block: bool,
    /// If so, call `Journal::allow_tags` before it is appended.
    pub has_tags: bool,
}

impl Batch {
    pub fn new(written_at: UnixNanos) -> Self {
        let bytes = Vec::with_capacity(4096);
        Self { written_at, bytes, block_starts: SmallVec::new(), in_block: false, has_tags: false }
    }

    pub fn with(mut self, change: &Change<'_>) -> Self {
        self.push(change);
        self
    }

    #[inline]
    pub fn push(&mut self, change: &Change<'_>) {
        if !std::mem::replace(&mut self.in_block, true) {
            self.block_starts.push(self.bytes.len());
            self.bytes.extend([0; HEAD_LEN]);
            self.bytes.extend(self.written_at.0.to_le_bytes());
        }
        self.has_tags |= change.tags().is_some();
        codec::encode(change, &mut self.bytes)
            .expect("strings and numbers always encode into memory");
    }

    /// Ends the block, so that the journal can be cut here. Returns the length so far.
    pub fn split(&mut self) -> usize {
        self.in_block = false;
        self.len()
    }

    pub fn len(&self) -> usize {
        self.bytes.len()
    }

    /// Its bytes, for writing at `offset`.
    pub(super) fn seal(&mut self, offset: u64) -> io::Result<&[u8]> {
        let mut end = self.bytes.len();
        for &start in self.block_starts.iter().rev() {
            frame::seal(&mut self.bytes[start..end], Kind::Block, offset + start as u64)?;
            end = start;
        }
        Ok(&self.bytes)
    }
}
