//! [`StoreBudgets`]: the bounds on what a store holds beside its entries.

use std::sync::Arc;

use crate::budget::Budget;

/// All in bytes, and for all the stores together. Those that have watchers share `events` evenly,
/// and likewise for `leases`.
#[derive(Clone)]
pub(crate) struct StoreBudgets {
    /// When it is spent, the oldest events are dropped.
    pub events: Arc<Budget>,
    /// When it is spent, the oldest leases end.
    pub leases: Arc<Budget>,
    /// The listings of the server's own saves and copies. It has room for one of each cache.
    pub saves: Arc<Budget>,
    /// Callers' listings, and the keys that a running copy has noted.
    pub copies: Arc<Budget>,
    /// What a standby has not confirmed. When it is spent, writes wait. Zero outside a cluster.
    pub log: Arc<Budget>,
    /// For a directory that is in memory. When it is spent, the disk counts as full.
    pub files: Arc<Budget>,
}

impl StoreBudgets {
    /// With no memory limit, and at most with one.
    pub const EVENTS: u64 = 8 << 20;
    pub const LOG: u64 = 64 << 20;
    /// For the pieces of a caller's listing that are on their way out.
    pub const LISTING_BUFFERS: u64 = 512 << 10;
}

/// For a process with no memory limit.
impl Default for StoreBudgets {
    fn default() -> Self {
        Self {
            events: Budget::new("event-memory", Self::EVENTS),
            leases: Budget::new("lease-memory", Budget::UNLIMITED),
            saves: Budget::new("save-memory", 0),
            copies: Budget::new("copy-memory", Budget::UNLIMITED),
            log: Budget::new("log-memory", 0),
            files: Budget::new("file-memory", Budget::UNLIMITED),
        }
    }
}
