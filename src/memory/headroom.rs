//! How much of the memory limit is left, once a reserve has been set aside.

use std::time::{Duration, Instant};

/// What a copy's next round will allocate for each changed key.
const LOOKUP_BYTES: u64 = 72;
/// The reserve remembers the largest burst of writes for this long.
const BURST_MEMORY: Duration = Duration::from_secs(60);

/// The process, as the server measures it.
pub(crate) trait Process: Send + Sync {
    fn limit(&self) -> u64;
    fn usage(&self) -> Usage;
    /// Returns all free memory to the system.
    fn trim(&self);
}

/// All in bytes.
pub(crate) struct Usage {
    pub limit: u64,
    /// By this process, and by any others under the same limit.
    pub used: u64,
    /// The most that requests and replies can take, and what they take now.
    pub in_flight_limit: u64,
    pub in_flight: u64,
}

/// What is left of the limit beside the [`Reserve`], in bytes. It can be told only within bounds.
#[derive(Clone, Copy, Debug)]
pub(super) struct Headroom {
    /// If the requests in flight are not yet part of what was measured. The cache grows by this.
    pub least: i64,
    /// If they are all part of it, and so were counted twice. The cache shrinks by this.
    pub most: i64,
    /// How much there should be, so that writes seldom wait.
    pub goal: i64,
}

impl Headroom {
    pub fn is_short(self) -> bool {
        self.most < self.goal / 2
    }

    pub fn is_restored(self) -> bool {
        self.most >= self.goal / 4 * 3
    }

    pub fn spare(self) -> u64 {
        (self.least - self.goal).max(0) as u64
    }

    pub fn missing(self) -> u64 {
        (self.goal - self.most).max(0) as u64
    }
}

/// The room for what needs no credit: requests, and the next round of a running copy.
pub(super) struct Reserve {
    /// The most bytes of writes that have lately been in flight together, and when that was.
    burst: u64,
    burst_at: Instant,
    /// The credit's count at the last measurement.
    spent: u64,
}

impl Reserve {
    pub fn new() -> Self {
        Self { burst: 0, burst_at: Instant::now(), spent: 0 }
    }

    /// `spent` is the credit's count, and `changed_keys` are those that a running copy has noted.
    pub fn room(
        &mut self,
        usage: Usage,
        spent: u64,
        changed_keys: usize,
        is_journalled: bool,
    ) -> Headroom {
        let Usage { limit, used, in_flight_limit, in_flight } = usage;
        let in_flight = in_flight.min(in_flight_limit);
        let written =
            spent.saturating_sub(std::mem::replace(&mut self.spent, spent)).min(in_flight);
        if written >= self.burst || self.burst_at.elapsed() > BURST_MEMORY {
            (self.burst, self.burst_at) = (written, Instant::now());
        }
        // A request is copied into records before it asks for credit, so the first large one comes
        // unannounced. A copy's round may borrow that room.
        let for_records =
            (self.burst + changed_keys as u64 * LOOKUP_BYTES).max(in_flight_limit / 2);
        let for_journal = if is_journalled { self.burst } else { 0 };
        // For what the kernel counts besides, such as page tables and sockets.
        let margin = limit / 32;
        let taken = used + margin + in_flight_limit + for_records + for_journal;
        let least = limit as i64 - taken as i64;
        Headroom { least, most: least + in_flight as i64, goal: limit as i64 / 16 }
    }
}
