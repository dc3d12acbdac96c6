//! How far a call has come with its next request.

use bytes::Bytes;

use super::assembly::Assembly;
use super::framing::Deframer;
use super::message::Message;
use crate::server::net::Share;

/// A message counts as making progress only for each 1/64 of it, so a trickle cannot hold memory.
const PROGRESS_STEPS: usize = 64;

#[derive(Default)]
pub(super) struct Receiving {
    pub deframer: Deframer,
    pub arriving: Option<Box<Arriving>>,
    pub postponed: Option<Box<Postponed>>,
    /// A request has its share among the replies, so nothing must wait for more of those.
    pub has_reply_room: bool,
    /// That is because it is larger than all the room for requests.
    pub is_oversize: bool,
}

/// What found no room while its stream held earlier requests. Those must run first.
pub(super) enum Postponed {
    Begun { flag: u8, len: usize },
    Whole { flag: u8, message: Message },
}

pub(super) struct Arriving {
    flag: u8,
    assembly: Assembly,
    share: Share,
    progress_step: usize,
    since_progress: usize,
}

impl Arriving {
    pub fn new(flag: u8, len: usize, assembly: Assembly, share: Share) -> Box<Self> {
        Box::new(Self {
            flag,
            assembly,
            share,
            progress_step: len / PROGRESS_STEPS,
            since_progress: 0,
        })
    }

    /// With its flag.
    pub fn finish(self) -> (u8, Message) {
        let (bytes, record) = self.assembly.finish();
        (self.flag, Message { bytes, record, share: Some(self.share) })
    }

    /// Adds a piece, and returns whether enough has now arrived to count as progress.
    pub fn push(&mut self, piece: Bytes) -> bool {
        self.since_progress += piece.len();
        self.assembly.push(piece);
        let is_step = self.since_progress >= self.progress_step;
        if is_step {
            self.since_progress = 0;
        }
        is_step
    }
}
