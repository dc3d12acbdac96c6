//! Whether writes are being refused, and what the log has been told of the files.

use std::io;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::Mutex;
use tracing::{error, info};

use crate::cache::{Clock, Moment};

/// On a nearly full disk, large writes may fail and small ones succeed by turns.
const LOG_PAUSE: Duration = Duration::from_secs(10);

pub(crate) struct JournalStatus {
    /// What a restart would replay: the bytes written since the last snapshot began.
    pub bytes: u64,
    pub failures: u64,
    /// Whether writes are being refused.
    pub failing: bool,
}

pub(crate) struct Health {
    clock: Clock,
    failures: AtomicU64,
    failing: AtomicBool,
    logged: Mutex<Logged>,
    /// So that it hears of one loss between saves, and of each copied-in snapshot once.
    pub has_told_of_loss: AtomicBool,
    pub told_of_copy: AtomicU64,
}

struct Logged {
    failing: bool,
    quiet_until: Moment,
}

impl Health {
    pub fn new(clock: Clock) -> Self {
        let logged = Mutex::new(Logged { failing: false, quiet_until: clock.now() });
        let (failures, failing, has_told_of_loss, told_of_copy) = Default::default();
        Self { clock, failures, failing, logged, has_told_of_loss, told_of_copy }
    }

    pub fn status(&self, bytes: u64) -> JournalStatus {
        JournalStatus {
            bytes,
            failures: self.failures.load(Relaxed),
            failing: self.failing.load(Relaxed),
        }
    }

    pub fn note_refusal(&self, error: &io::Error) {
        self.failures.fetch_add(1, Relaxed);
        let mut logged = self.logged.lock();
        self.failing.store(true, Relaxed);
        if !logged.failing && self.clock.has_passed(logged.quiet_until) {
            error!(%error, "the journal cannot be written; refusing writes until it can");
            *logged = Logged { failing: true, quiet_until: self.clock.deadline(Some(LOG_PAUSE)) };
        }
    }

    pub fn note_success(&self) {
        if self.failing.load(Relaxed) {
            let mut logged = self.logged.lock();
            self.failing.store(false, Relaxed);
            if std::mem::take(&mut logged.failing) {
                info!("the journal can be written again; accepting writes");
            }
        }
    }
}
