//! Limiting the frames that h2 reads in one turn. It takes 256 bytes for even the smallest, and
//! keeps the memory of its busiest turn for as long as the connection lasts.

use bytes::Buf;
use tokio::io::ReadBuf;

const PREFACE_LEN: usize = 24;
/// A frame begins with its payload's length in three bytes, and six more come before the payload.
const LENGTH_LEN: u32 = 3;
const REST_OF_HEADER: usize = 6;

pub(super) struct Ration {
    per_turn: u32,
    begun: u32,
    /// Until the next frame begins.
    bytes_left: usize,
    /// The next frame's length, and how many of its bytes have come.
    length: (usize, u32),
    /// What was read past the end of a turn.
    held_over: bytes::Bytes,
}

impl Ration {
    pub fn new(per_turn: u32) -> Self {
        Self {
            per_turn,
            begun: 0,
            bytes_left: PREFACE_LEN,
            length: (0, 0),
            held_over: Default::default(),
        }
    }

    pub fn begin_turn(&mut self) {
        self.begun = 0;
    }

    pub fn is_spent(&self) -> bool {
        self.begun == self.per_turn && self.bytes_left == 0 && self.length.1 == 0
    }

    /// Gives `buffer` what was held over. False if there is none.
    pub fn give_held_over(&mut self, buffer: &mut ReadBuf) -> bool {
        let mut held_over = std::mem::take(&mut self.held_over);
        let len = self.admit(&held_over[..held_over.len().min(buffer.remaining())]);
        buffer.put_slice(&held_over[..len]);
        held_over.advance(len);
        if !held_over.is_empty() {
            self.held_over = held_over;
        }
        len > 0
    }

    /// Takes back what has been read into `buffer` from `start` on, as far as it is for a later turn.
    pub fn hold_over(&mut self, buffer: &mut ReadBuf, start: usize) {
        let end = start + self.admit(&buffer.filled()[start..]);
        self.held_over = bytes::Bytes::copy_from_slice(&buffer.filled()[end..]);
        buffer.set_filled(end);
    }

    /// How many of `bytes` belong to this turn.
    fn admit(&mut self, bytes: &[u8]) -> usize {
        let mut at = 0;
        while at < bytes.len() && !self.is_spent() {
            if self.bytes_left > 0 {
                let step = self.bytes_left.min(bytes.len() - at);
                (self.bytes_left, at) = (self.bytes_left - step, at + step);
                continue;
            }
            self.begun += u32::from(self.length.1 == 0);
            self.length = (self.length.0 << 8 | usize::from(bytes[at]), self.length.1 + 1);
            at += 1;
            if self.length.1 == LENGTH_LEN {
                self.bytes_left = std::mem::take(&mut self.length).0 + REST_OF_HEADER;
            }
        }
        at
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn turns_end_between_frames_and_lose_nothing_whatever_the_pieces() {
        let frame = |len: usize| [&(len as u32).to_be_bytes()[1..], &vec![7; 6 + len]].concat();
        let frames = [0, 300, 1, 0, 70_000, 5, 0].map(frame);
        let input = [vec![7; PREFACE_LEN], frames.concat()].concat();
        for piece_len in [1, 2, 10, 1000, 100_000] {
            let (mut ration, mut rest, mut turns) =
                (Ration::new(3), &input[..], vec![Vec::<u8>::new()]);
            while !rest.is_empty() || !ration.held_over.is_empty() {
                if ration.is_spent() {
                    ration.begin_turn();
                    turns.push(Vec::new());
                }
                let mut space = vec![0; piece_len];
                let buffer = &mut ReadBuf::new(&mut space);
                if !ration.give_held_over(buffer) {
                    buffer.put_slice(rest.split_off(..piece_len.min(rest.len())).unwrap());
                    ration.hold_over(buffer, 0);
                }
                turns.last_mut().unwrap().extend(buffer.filled());
            }
            turns[0].drain(..PREFACE_LEN);
            assert!(
                turns == frames.chunks(3).map(<[_]>::concat).collect::<Vec<_>>(),
                "{piece_len}"
            );
        }
    }
}
