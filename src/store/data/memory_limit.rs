//! What a store asks of the process's memory limit. `crate::memory` answers.

use std::sync::Arc;

use super::listings::Listings;
use super::record::{Record, RecordCache};
use crate::persist::snapshot::RoomCheck;
use crate::store::budgets::StoreBudgets;

pub(crate) trait MemoryLimit: Send + Sync {
    /// For loading the first cache, which keeps as many of the most recent entries as fit.
    fn check_for_start(self: Arc<Self>) -> RoomCheck;

    /// For loading a cache beside `live`. The load fails rather than cost `live` any entry.
    fn check_for_restore(self: Arc<Self>, live: &RecordCache) -> RoomCheck;

    /// Call this before each put that a start replays.
    fn make_room_for(&self, cache: &RecordCache, record: &Record);

    fn budgets(&self) -> &StoreBudgets;

    fn listings(&self) -> &Listings;
}
