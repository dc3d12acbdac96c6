//! Holding operations up: a little to slow them down, all of them for a moment, or for good.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::{RwLock, RwLockReadGuard, RwLockWriteGuard};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use crate::store::error::StoreError;

#[derive(Default)]
pub(crate) struct Gate {
    /// Operations that do not take the journal's lock hold this shared.
    running: RwLock<()>,
    resumed: Notify,
    is_closed: AtomicBool,
    /// Is cancelled before it is closed, if that is the reason.
    pub deleted: CancellationToken,
    delay_millis: AtomicU64,
}

/// While it lives, nothing enters.
pub(crate) struct Pause<'a> {
    gate: &'a Gate,
    guard: Option<RwLockWriteGuard<'a, ()>>,
}

impl Gate {
    /// Never blocks, since async threads call it.
    #[inline]
    pub fn enter(&self) -> Result<RwLockReadGuard<'_, ()>, StoreError> {
        let guard = self.running.try_read().ok_or(StoreError::Paused)?;
        self.check_open().map(|()| guard)
    }

    #[inline]
    pub fn check_open(&self) -> Result<(), StoreError> {
        if self.is_closed.load(SeqCst) { Err(self.refusal()) } else { Ok(()) }
    }

    #[cold]
    fn refusal(&self) -> StoreError {
        if self.deleted.is_cancelled() { StoreError::Deleted } else { StoreError::Closed }
    }

    /// Waits for those that have entered.
    pub fn pause(&self) -> Pause<'_> {
        Pause { gate: self, guard: Some(self.running.write()) }
    }

    pub async fn resumed(&self) {
        loop {
            let resumed = self.resumed.notified();
            if self.running.try_read().is_some() {
                return;
            }
            resumed.await;
        }
    }

    /// How long a caller should wait before an operation, or a few.
    #[inline]
    pub fn delay(&self) -> Duration {
        Duration::from_millis(self.delay_millis.load(Relaxed))
    }

    pub fn set_delay(&self, delay: Duration) {
        self.delay_millis.store(delay.as_millis() as u64, Relaxed);
    }
}

impl Pause<'_> {
    pub fn close(&self) {
        self.gate.is_closed.store(true, SeqCst);
    }
}

impl Drop for Pause<'_> {
    fn drop(&mut self) {
        self.guard = None;
        self.gate.resumed.notify_waiters();
    }
}
