//! One spell as the primary. Calls read its permit without a lock, and wait here for a better one.

use std::sync::atomic::{AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use tokio::sync::{Mutex, Notify};
use tokio_util::sync::CancellationToken;

use crate::cache::{Clock, Moment};
use crate::cluster::{Need, Permit, Time};

pub(crate) struct Term {
    /// Of the record with which it began. A later primary has a higher one.
    pub serial: u64,
    /// The two halves of the permit. A call that reads one of each of two permits had run before the
    /// later one was whole, so the earlier one still held.
    confirmed: AtomicU64,
    until_nanos: AtomicU64,
    changed: Notify,
    pub ended: CancellationToken,
    /// Writes that wait for room in the log get it in turn, or one could wait for ever.
    pub writers: Mutex<()>,
    began: Moment,
    clock: Clock,
}

impl Term {
    pub(super) fn new(serial: u64, clock: Clock) -> Self {
        let (confirmed, until_nanos, changed, ended, writers) = Default::default();
        Self { serial, confirmed, until_nanos, changed, ended, writers, began: clock.now(), clock }
    }

    pub fn age(&self) -> Duration {
        self.clock.now().since(self.began)
    }

    pub(super) fn set(&self, permit: Permit) {
        self.until_nanos.store(permit.until.as_nanos().try_into().unwrap_or(u64::MAX), SeqCst);
        self.confirmed.store(permit.confirmed, SeqCst);
        self.changed.notify_waiters();
    }

    /// Another node may be the primary now. Writes that it had confirmed can still be acknowledged.
    pub(super) fn depose(&self) {
        let confirmed = self.confirmed.load(SeqCst);
        let was_alone = confirmed == Permit::ALONE.confirmed;
        self.set(if was_alone { Permit::NONE } else { Permit { confirmed, until: Time::ZERO } });
        self.end();
    }

    /// The permit will not change again.
    pub(super) fn end(&self) {
        self.ended.cancel();
        self.changed.notify_waiters();
    }

    #[inline]
    pub fn allows(&self, need: Need) -> bool {
        let (confirmed, until) = (self.confirmed.load(SeqCst), self.until_nanos.load(SeqCst));
        // A primary that is alone has no need to read its clock.
        let now =
            || if until == u64::MAX { Time::ZERO } else { self.clock.now().since(Moment::START) };
        Permit { confirmed, until: Duration::from_nanos(until) }.allows(need, now)
    }

    /// Looks again whenever the permit has been set. False if the term or `patience` ends first.
    pub async fn wait_until(&self, patience: Duration, is_met: impl Fn() -> bool) -> bool {
        let wait = async {
            loop {
                let (changed, has_ended) = (self.changed.notified(), self.ended.is_cancelled());
                if is_met() || has_ended {
                    return;
                }
                changed.await;
            }
        };
        let _ = tokio::time::timeout(patience, wait).await;
        is_met()
    }
}
