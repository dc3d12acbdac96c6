//! How long a stream has waited for its peer, in ticks.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

const NOT_WAITING: u64 = u64::MAX;

/// Written by its connection's thread alone, and read by any.
pub(super) struct Progress {
    since: AtomicU64,
    longest_wait: AtomicU64,
}

impl Default for Progress {
    fn default() -> Self {
        Self { since: AtomicU64::new(NOT_WAITING), longest_wait: AtomicU64::new(0) }
    }
}

impl Progress {
    /// Starts or ends a wait. A wait that is under way keeps its start time.
    #[inline]
    pub fn set_waiting(&self, waiting: bool, now: u64) {
        if waiting != self.is_waiting() {
            self.since.store(if waiting { now } else { NOT_WAITING }, Relaxed);
        }
    }

    /// The peer has sent or read something, so the wait begins again.
    #[inline]
    pub fn advance(&self, now: u64) {
        if self.waited(now) > 0 {
            self.longest_wait.fetch_max(self.waited(now), Relaxed);
            self.since.store(now, Relaxed);
        }
    }

    #[inline]
    pub fn is_waiting(&self) -> bool {
        self.since.load(Relaxed) != NOT_WAITING
    }

    #[inline]
    pub fn waited(&self, now: u64) -> u64 {
        now.saturating_sub(self.since.load(Relaxed))
    }

    /// The longest wait that ended with the peer sending or reading.
    pub fn longest_wait(&self) -> u64 {
        self.longest_wait.load(Relaxed)
    }
}
