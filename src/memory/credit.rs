//! What callers may allocate before the process is measured again.

use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tokio::sync::Notify;

/// The counts are of bytes since the start of the process.
#[derive(Default)]
pub(super) struct Credit {
    spent: AtomicU64,
    /// Callers go on up to here.
    allowed: AtomicU64,
    /// More is asked for here, so that it usually comes before anyone has to wait.
    halfway: AtomicU64,
    /// Nobody measures any more, so nobody must wait.
    is_open: AtomicBool,
    granted: Notify,
    is_wanted: Mutex<bool>,
    wanted: Condvar,
}

/// The credit had run out. A caller must wait until this much is allowed.
pub(crate) struct Overdrawn(u64);

impl Credit {
    #[inline]
    pub fn spend(&self, bytes: u64) -> Result<(), Overdrawn> {
        let spent = self.spent.fetch_add(bytes, SeqCst) + bytes;
        let is_overdrawn = spent > self.allowed.load(SeqCst);
        if is_overdrawn || (spent - bytes..spent).contains(&self.halfway.load(Relaxed)) {
            *self.is_wanted.lock() = true;
            self.wanted.notify_one();
        }
        if is_overdrawn { Err(Overdrawn(spent)) } else { Ok(()) }
    }

    pub fn spent(&self) -> u64 {
        self.spent.load(SeqCst)
    }

    pub async fn repaid(&self, Overdrawn(spent): Overdrawn) {
        loop {
            let granted = self.granted.notified();
            if self.allowed.load(SeqCst) >= spent || self.is_open.load(SeqCst) {
                return;
            }
            granted.await;
        }
    }

    /// `measured` is what had been spent when the process was measured, which found room for that
    /// and `more` besides. With no room, those who wait go on waiting, and all others join them.
    pub fn grant(&self, measured: u64, more: Option<u64>) {
        let Some(more) = more else {
            self.allowed.fetch_min(measured, SeqCst);
            return;
        };
        self.halfway.store(measured.saturating_add(more / 2), Relaxed);
        self.allowed.store(measured.saturating_add(more), SeqCst);
        self.granted.notify_waiters();
    }

    /// For the thread that grants, however it ends.
    pub fn open_when_dropped(&self) -> impl Drop {
        struct Opener<'a>(&'a Credit);
        impl Drop for Opener<'_> {
            fn drop(&mut self) {
                self.0.is_open.store(true, SeqCst);
                self.0.granted.notify_waiters();
            }
        }
        Opener(self)
    }

    pub fn wait_until_wanted(&self, patience: Duration) {
        let mut is_wanted = self.is_wanted.lock();
        self.wanted.wait_while_for(&mut is_wanted, |is_wanted| !*is_wanted, patience);
        *is_wanted = false;
    }
}
