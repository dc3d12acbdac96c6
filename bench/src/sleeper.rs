//! What the machine itself adds to a stall.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::thread;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};

/// A thread that only sleeps. It shows when a host stops the whole machine, as under a CPU quota.
pub struct Sleeper(mpsc::Sender<()>, thread::JoinHandle<Duration>);

impl Sleeper {
    pub fn start() -> Self {
        const STEP: Duration = Duration::from_millis(1);
        let (stop, stopped) = mpsc::channel();
        let sleep = move || {
            let started = Instant::now();
            let is_over = stopped.recv_timeout(STEP) != Err(RecvTimeoutError::Timeout);
            (!is_over).then(|| started.elapsed().saturating_sub(STEP))
        };
        Self(stop, thread::spawn(|| std::iter::from_fn(sleep).max().unwrap_or_default()))
    }

    pub fn longest_pause(self) -> Result<Duration> {
        drop(self.0);
        self.1.join().ok().context("the sleeping thread has panicked")
    }
}
