//! What a snapshot's reader asks before each block, so that a load stays within the limit too.

use std::io;
use std::sync::Arc;

use tracing::warn;

use super::guard::MemoryGuard;
use super::room::{Room, Usage};
use crate::persist::snapshot::RoomCheck;
use crate::store::record::RecordCache;
use crate::units::size;

/// What journalling a restore takes for each entry.
const JOURNALLED_ENTRY_COST: u64 = 64;

impl MemoryGuard {
    /// For the first cache, which keeps as many of the most recent entries as fit.
    pub(in crate::store) fn check_for_start(self: &Arc<Self>) -> RoomCheck {
        let (this, mut has_warned) = (self.clone(), false);
        let Usage { in_flight_limit, .. } = self.process.usage();
        Box::new(move |load, block_len| {
            // No request has come yet, so the block itself can have their room.
            let block = block_len.saturating_sub(in_flight_limit);
            let room = this.room_for_load(load.bytes + block + block_len).least;
            if room < 0 && !std::mem::replace(&mut has_warned, true) {
                let limit = size(this.limit());
                warn!(
                    "the entries do not all fit the memory limit of {limit}; keeping the most recent"
                );
            }
            Ok(room)
        })
    }

    /// For a cache that is to replace `live`, which must lose nothing if it does not fit. So it is
    /// refused before it would leave the room short.
    pub(in crate::store) fn check_for_restore(self: &Arc<Self>, live: &RecordCache) -> RoomCheck {
        let (this, live) = (self.clone(), live.clone());
        Box::new(move |load, block_len| {
            this.note_restore_moved();
            let journal = if this.is_journalled { load.entries * JOURNALLED_ENTRY_COST } else { 0 };
            let listing = live.raw().listing_size();
            let room = this.room_for_load(load.bytes + 2 * block_len + journal + listing);
            if room.is_restored() {
                return Ok(room.most);
            }
            let message = format!(
                "it does not fit the memory limit of {} beside the live cache, which takes {}; \
                 clear or shrink the cache first, or start the server from the file",
                size(this.limit()),
                size(live.weight())
            );
            Err(io::Error::new(io::ErrorKind::OutOfMemory, message))
        })
    }

    fn room_for_load(&self, wanted: u64) -> Room {
        let room = self.measure(wanted);
        if room.is_restored() {
            return room;
        }
        self.process.trim();
        self.measure(wanted)
    }
}
