//! Deciding which of a snapshot's blocks there is memory for.

use std::io;

use crate::cache::Unallocated;

/// The most to read ahead. Kept small, since a block is in memory twice while it is decoded.
const READ_AHEAD_BYTES: usize = 4 << 20;
/// A larger block is mostly one value, so later blocks may still fit if it does not.
pub(super) const LARGE_BLOCK: usize = 2 << 20;

/// Is given a block's length before it is read, and tells how many bytes of memory would be left once
/// it is decoded. An error ends the load.
pub(crate) type RoomCheck = Box<dyn FnMut(Unallocated, u64) -> io::Result<i64> + Send>;

pub(super) struct Intake<'a> {
    room_check: Option<&'a mut RoomCheck>,
    pub unallocated: Unallocated,
    /// How many bytes of blocks may wait to be decoded when the next is read.
    pub read_ahead: usize,
    /// Whether the last block was turned down, and whether any was.
    pub is_skipping: bool,
    pub has_skipped: bool,
    is_full: bool,
}

impl<'a> Intake<'a> {
    pub fn new(room_check: Option<&'a mut RoomCheck>) -> Self {
        let (unallocated, is_skipping, has_skipped, is_full) = Default::default();
        let read_ahead = READ_AHEAD_BYTES;
        Self { room_check, unallocated, read_ahead, is_skipping, has_skipped, is_full }
    }

    pub fn admits(&mut self, block_len: usize) -> io::Result<bool> {
        if let Some(room_check) = self.room_check.as_mut().filter(|_| !self.is_full) {
            let room = room_check(self.unallocated, block_len as u64)?;
            // Tiny entries take over ten times their encoded size while they are being loaded.
            self.read_ahead = READ_AHEAD_BYTES.min(usize::try_from(room / 32).unwrap_or(0));
            self.is_skipping = room < 0;
            self.has_skipped |= self.is_skipping;
            self.is_full = self.is_skipping && block_len <= LARGE_BLOCK;
        }
        Ok(!self.is_skipping)
    }
}
