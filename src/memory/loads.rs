//! Keeping the store's own work within the limit: loading a snapshot, replaying and copying.

use std::io;
use std::sync::Arc;

use tracing::warn;

use super::guard::MemoryGuard;
use super::headroom::{Headroom, Usage};
use crate::persist::snapshot::RoomCheck;
use crate::store::{Copies, MemoryLimit, Record, RecordCache};
use crate::units::size;

/// What journalling a restore takes for each entry.
const JOURNALLED_ENTRY_COST: u64 = 64;

impl MemoryLimit for MemoryGuard {
    fn check_for_start(self: Arc<Self>) -> RoomCheck {
        let mut has_warned = false;
        let Usage { in_flight_limit, .. } = self.process.usage();
        Box::new(move |load, block_len| {
            // No request has come yet, so the block itself can have their room.
            let block = block_len.saturating_sub(in_flight_limit);
            let room = self.room_for_load(load.bytes + block + block_len).least;
            if room < 0 && !std::mem::replace(&mut has_warned, true) {
                let limit = size(self.limit());
                warn!(
                    "the entries do not all fit the memory limit of {limit}; keeping the most recent"
                );
            }
            Ok(room)
        })
    }

    fn check_for_restore(self: Arc<Self>, live: &RecordCache) -> RoomCheck {
        let live = live.clone();
        Box::new(move |load, block_len| {
            self.note_restore_moved();
            let journal = if self.is_journalled { load.entries * JOURNALLED_ENTRY_COST } else { 0 };
            let listing = live.raw().listing_size();
            let room = self.room_for_load(load.bytes + 2 * block_len + journal + listing);
            if room.is_restored() {
                return Ok(room.most);
            }
            let message = format!(
                "it does not fit the memory limit of {} beside the live cache, which takes {}; \
                 clear or shrink the cache first, or start the server from the file",
                size(self.limit()),
                size(live.weight())
            );
            Err(io::Error::new(io::ErrorKind::OutOfMemory, message))
        })
    }

    fn make_room_for(&self, cache: &RecordCache, record: &Record) {
        if self.credit.spend(record.weight().into()).is_err() {
            self.adjust(cache, 0);
        }
    }

    fn prepare_copy(&self, cache: &RecordCache) -> &Copies {
        // The reserve has room for one copy only.
        if self.copies.count() > 0 {
            self.adjust(cache, cache.raw().listing_size());
        }
        &self.copies
    }
}

impl MemoryGuard {
    fn room_for_load(&self, wanted: u64) -> Headroom {
        let room = self.measure(wanted);
        if room.is_restored() {
            return room;
        }
        self.process.trim();
        self.measure(wanted)
    }
}
