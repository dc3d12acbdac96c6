//! Keeping the loading of a snapshot, and the replay of a journal, within the limit.

use std::io;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tracing::warn;

use super::caches::Caches;
use super::guard::MemoryGuard;
use super::room::Room;
use super::shares::shares;
use crate::cache::Unallocated;
use crate::persist::snapshot::RoomCheck;
use crate::store::{Claim, Listings, MemoryLimit, Record, RecordCache, StoreBudgets};
use crate::units::size;

impl MemoryLimit for MemoryGuard {
    fn expect_loads(&self, listing_bytes: u64, coming: &[Claim]) {
        self.others.loaded_listing_bytes.store(listing_bytes, Relaxed);
        self.others.coming_bytes.store(0, Relaxed);
        if coming.len() > 1 {
            let shares = shares(coming, self.measure_tidied(0, 0).1.spare);
            let later =
                coming.iter().zip(shares).skip(1).map(|(claim, share)| share.min(claim.weight));
            self.others.coming_bytes.store(later.sum(), Relaxed);
        }
    }

    fn check_for_start(self: Arc<Self>) -> RoomCheck {
        let mut has_warned = false;
        Box::new(move |load, block_len| {
            let left = self.room_for_load(load, block_len, 0).0;
            if left < 0 && !std::mem::replace(&mut has_warned, true) {
                let limit = size(self.limit());
                warn!(
                    "the entries do not all fit the memory limit of {limit}; keeping the most recent"
                );
            }
            Ok(left)
        })
    }

    fn check_for_restore(self: Arc<Self>, live: &RecordCache) -> RoomCheck {
        let live = live.clone();
        Box::new(move |load, block_len| {
            let own = live.raw().listing_size();
            let of_other = |&(cache, bytes): &_| (cache != live.raw().identity()).then_some(bytes);
            let of_others: u64 = self.others.listing_bytes.lock().iter().filter_map(of_other).sum();
            let listing_bytes = load.listing_bytes.max(own) + of_others;
            // Even a cleared cache has its tables, and scattered pages, until it is replaced.
            let (load, replaced) =
                (Unallocated { listing_bytes, ..load }, load.bytes + self.limit() / 16);
            let measure = || self.room_for_load(load, block_len, replaced);
            let (left, room) = match measure() {
                (..0, _) => self.between_adjustments(measure),
                fitting => fitting,
            };
            if left >= 0 {
                // The room that the restore has taken is no longer there for puts.
                *self.others.growth.lock() = Some(room.growth());
                let ceiling = live.weight() + room.growth();
                live.raw().set_weight_ceiling(ceiling.min(live.raw().weight_ceiling()));
                return Ok(left);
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
            self.adjust(&Caches::alone(cache));
        }
    }

    fn budgets(&self) -> &StoreBudgets {
        &self.budgets.store
    }

    fn listings(&self) -> &Listings {
        &self.listings
    }
}

impl MemoryGuard {
    /// With what is left for the load itself.
    fn room_for_load(&self, load: Unallocated, block_len: u64, replaced: u64) -> (i64, Room) {
        // What it soon frees again can have the room that the replies leave: the block itself, the
        // lists that the tables are filled from, and what it has `replaced`.
        let replies = &self.budgets.replies;
        let passing = (block_len + load.bytes / 4 * 3 + replaced)
            .min(replies.limit().saturating_sub(replies.used()));
        let wanted = (load.bytes + 2 * block_len) as i64 - passing as i64;
        let mut room = self.measure(load.listing_bytes, wanted).1;
        if room.left < 0 {
            room = self.measure_tidied(load.listing_bytes, wanted).1;
        }
        // The cache that was saved may have had no room to spare, and a load has buffers of its own.
        (room.left + room.band / 2, room)
    }
}
