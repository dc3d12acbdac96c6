//! Cutting a request's bytes into gRPC's length-prefixed messages.

use bytes::{Buf, Bytes};

use crate::server::net::SMALL_MESSAGE_LEN;

/// A byte that says whether the message is compressed, and four for its length.
pub(crate) const PREFIX_LEN: usize = 5;

#[inline]
pub(crate) fn prefix(len: usize) -> [u8; PREFIX_LEN] {
    let [a, b, c, d] = (len as u32).to_be_bytes();
    [0, a, b, c, d]
}

pub(super) enum Framed {
    /// A small message, all of which was there.
    Whole {
        flag: u8,
        bytes: Bytes,
    },
    /// The start of any other message, so that it can be counted or refused before it is in memory.
    Begun {
        flag: u8,
        len: usize,
    },
    Piece {
        bytes: Bytes,
        is_last: bool,
    },
}

#[derive(Default)]
pub(super) struct Deframer {
    prefix: [u8; PREFIX_LEN],
    prefix_len: usize,
    /// The bytes still to come of the message that has begun.
    left: usize,
}

impl Deframer {
    #[inline]
    pub fn is_between_messages(&self) -> bool {
        self.prefix_len == 0 && self.left == 0
    }

    /// The next message's length, if it is small, not compressed, and all in `input`.
    #[inline]
    pub fn plain_len(&self, input: &[u8]) -> Option<usize> {
        let (&[0, len @ ..], rest) = input.split_first_chunk::<PREFIX_LEN>()? else { return None };
        let len = u32::from_be_bytes(len) as usize;
        (self.is_between_messages() && len <= SMALL_MESSAGE_LEN.min(rest.len())).then_some(len)
    }

    /// `None` once `input` is used up.
    #[inline]
    pub fn next(&mut self, input: &mut Bytes) -> Option<Framed> {
        if input.is_empty() {
            return None;
        }
        if self.left > 0 {
            let bytes = input.split_to(self.left.min(input.len()));
            self.left -= bytes.len();
            return Some(Framed::Piece { bytes, is_last: self.left == 0 });
        }
        let end = PREFIX_LEN.min(self.prefix_len + input.len());
        input.copy_to_slice(&mut self.prefix[self.prefix_len..end]);
        self.prefix_len = end % PREFIX_LEN;
        if end < PREFIX_LEN {
            return None;
        }
        let [flag, len @ ..] = self.prefix;
        let len = u32::from_be_bytes(len) as usize;
        if len <= SMALL_MESSAGE_LEN.min(input.len()) {
            return Some(Framed::Whole { flag, bytes: input.split_to(len) });
        }
        self.left = len;
        Some(Framed::Begun { flag, len })
    }
}
