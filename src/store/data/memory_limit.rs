//! What a store asks of the process's memory limit. `crate::memory` answers.

use std::sync::Arc;

use super::listings::Listings;
use super::record::{Record, RecordCache};
use crate::persist::snapshot::RoomCheck;
use crate::store::budgets::StoreBudgets;

/// What a cache's entries weigh, and its limit on that. Memory is shared out by these.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Claim {
    pub weight: u64,
    pub limit: u64,
}

pub(crate) trait MemoryLimit: Send + Sync {
    /// The first of `coming` is about to be loaded, and must leave the others their shares. The
    /// listings of the caches that have been loaded take `listing_bytes`.
    fn expect_loads(&self, listing_bytes: u64, coming: &[Claim]);

    /// For loading a cache at the start. It keeps as many of the most recent entries as fit.
    fn check_for_start(self: Arc<Self>) -> RoomCheck;

    /// For loading a cache beside `live`. The load fails rather than cost `live` any entry.
    fn check_for_restore(self: Arc<Self>, live: &RecordCache) -> RoomCheck;

    /// Call this before each put that a start replays.
    fn make_room_for(&self, cache: &RecordCache, record: &Record);

    fn budgets(&self) -> &StoreBudgets;

    fn listings(&self) -> &Listings;
}
