//! Bytes on their way to a peer.

use std::collections::VecDeque;
use std::io::IoSlice;

use bytes::{Buf, Bytes};

/// Bytes of its own, with large pieces attached between them rather than copied.
#[derive(Default)]
pub(crate) struct Output {
    pub bytes: Vec<u8>,
    /// Each comes before the byte at its position.
    attached: VecDeque<(usize, Bytes)>,
    attached_len: usize,
    position: usize,
}

impl Output {
    /// Puts `piece` after what has been written so far.
    #[inline]
    pub fn attach(&mut self, piece: Bytes) {
        if !piece.is_empty() {
            self.attached_len += piece.len();
            self.attached.push_back((self.bytes.len(), piece));
        }
    }

    /// The attached piece that comes next, if one does.
    #[inline]
    pub(super) fn next_piece(&self) -> Option<&Bytes> {
        self.attached.front().filter(|(at, _)| *at == self.position).map(|(_, piece)| piece)
    }

    #[inline]
    pub(super) fn size(&self) -> usize {
        self.bytes.capacity() + self.attached_len
    }

    pub(super) fn has_pieces(&self) -> bool {
        !self.attached.is_empty()
    }

    /// Keeps the memory.
    #[inline]
    pub(super) fn clear(&mut self) {
        self.bytes.clear();
        self.attached.clear();
        (self.attached_len, self.position) = (0, 0);
    }
}

impl Buf for Output {
    #[inline]
    fn remaining(&self) -> usize {
        self.bytes.len() - self.position + self.attached_len
    }

    #[inline]
    fn chunk(&self) -> &[u8] {
        match self.attached.front() {
            Some((at, piece)) if *at == self.position => piece,
            Some((at, _)) => &self.bytes[self.position..*at],
            None => &self.bytes[self.position..],
        }
    }

    fn chunks_vectored<'a>(&'a self, slices: &mut [IoSlice<'a>]) -> usize {
        let mut start = self.position;
        let last = self.attached.back().map_or(start, |(at, _)| *at);
        let pairs = self.attached.iter().flat_map(|(at, piece)| {
            [&self.bytes[std::mem::replace(&mut start, *at)..*at], &piece[..]]
        });
        let chunks = pairs.chain([&self.bytes[last..]]).filter(|chunk| !chunk.is_empty());
        slices.iter_mut().zip(chunks).map(|(slice, chunk)| *slice = IoSlice::new(chunk)).count()
    }

    #[inline]
    fn advance(&mut self, mut count: usize) {
        assert!(count <= self.remaining());
        while count > 0 {
            let step = count.min(self.chunk().len());
            count -= step;
            match self.attached.front_mut() {
                Some((at, piece)) if *at == self.position => {
                    piece.advance(step);
                    self.attached_len -= step;
                    self.attached.pop_front_if(|(_, piece)| piece.is_empty());
                }
                _ => self.position += step,
            }
        }
    }
}
