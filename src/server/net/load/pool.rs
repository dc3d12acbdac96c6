//! A budget with a queue. Those whose connections want least go first, so that a greedy client
//! waits behind its neighbours, but only until they have had as much as it wants.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::task::{Poll, Waker};

use parking_lot::Mutex;

use crate::budget::Budget;

pub(super) struct Pool {
    pub budget: Arc<Budget>,
    /// The bytes that the queue waits for.
    waiting: AtomicU64,
    /// By rank, and then in order of arrival.
    queue: Mutex<BTreeMap<(u64, u64), Waker>>,
    arrivals: AtomicU64,
    /// The bytes that the queue has been given, which later arrivals add to their rank.
    granted: AtomicU64,
}

impl Pool {
    pub fn new(budget: Arc<Budget>) -> Self {
        let (waiting, queue, arrivals, granted) = Default::default();
        Self { budget, waiting, queue, arrivals, granted }
    }

    #[inline]
    pub fn waiting(&self) -> u64 {
        self.waiting.load(Relaxed)
    }

    /// Adds `len` to the budget, if it fits and nobody waits.
    #[inline]
    pub fn try_take(&self, len: u64) -> bool {
        self.waiting() == 0 && self.budget.add_within(len, self.budget.limit())
    }

    /// Waits its turn to add `len`. False if `is_late`, which is asked at each wake-up.
    pub async fn take(&self, len: u64, rank: u64, is_late: impl Fn() -> bool) -> bool {
        self.waiting.fetch_add(len, Relaxed);
        let rank = rank + self.granted.load(Relaxed);
        let place = Place { pool: self, key: (rank, self.arrivals.fetch_add(1, Relaxed)), len };
        poll_fn(|context| {
            let (mut queue, limit) = (self.queue.lock(), self.budget.limit());
            queue.insert(place.key, context.waker().clone());
            if queue.keys().next() == Some(&place.key) && self.budget.add_within(len, limit) {
                self.granted.fetch_add(len, Relaxed);
                Poll::Ready(true)
            } else if is_late() {
                Poll::Ready(false)
            } else {
                Poll::Pending
            }
        })
        .await
    }

    /// A holder that had `old` now has `new`, whatever the limit.
    #[inline]
    pub fn exchange(&self, old: u64, new: u64) {
        self.budget.exchange(old, new);
        if new < old && self.waiting() > 0 {
            self.wake(1);
        }
    }

    /// Wakes the first `count` in the queue.
    pub fn wake(&self, count: usize) {
        self.queue.lock().values().take(count).for_each(Waker::wake_by_ref);
    }
}

/// Leaves the queue when dropped.
struct Place<'a> {
    pool: &'a Pool,
    key: (u64, u64),
    len: u64,
}

impl Drop for Place<'_> {
    fn drop(&mut self) {
        self.pool.queue.lock().remove(&self.key);
        self.pool.waiting.fetch_sub(self.len, Relaxed);
        self.pool.wake(1);
    }
}
