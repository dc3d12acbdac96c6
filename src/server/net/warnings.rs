//! Warnings that a peer can cause at will, and so must not be able to fill the log with.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tracing::{debug, warn};

const INTERVAL: Duration = Duration::from_secs(10);
const LINES_PER_INTERVAL: u32 = 5;

pub(super) struct Warning {
    message: &'static str,
    state: Mutex<State>,
}

struct State {
    interval_start: Instant,
    lines: u32,
    skipped: u64,
}

impl Warning {
    pub fn new(message: &'static str) -> Self {
        let state = State { interval_start: Instant::now(), lines: 0, skipped: 0 };
        Self { message, state: Mutex::new(state) }
    }

    pub fn log(&self, peer: &str, reason: &str) {
        match self.admit(Instant::now()) {
            Some(skipped) => {
                let skipped = (skipped > 0).then_some(skipped);
                warn!(peer, reason, skipped, "{}", self.message);
            }
            None => debug!(peer, reason, "{}", self.message),
        }
    }

    /// If a line may be logged, how many were skipped before it.
    fn admit(&self, now: Instant) -> Option<u64> {
        let mut state = self.state.lock();
        if now.duration_since(state.interval_start) >= INTERVAL {
            (state.interval_start, state.lines) = (now, 0);
        }
        if state.lines == LINES_PER_INTERVAL {
            state.skipped += 1;
            return None;
        }
        state.lines += 1;
        Some(std::mem::take(&mut state.skipped))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_next_interval_tells_how_many_were_skipped() {
        let (warning, now) = (Warning::new("test"), Instant::now());
        assert_eq!((0..100).filter_map(|_| warning.admit(now)).collect::<Vec<_>>(), [0; 5]);
        assert_eq!([(); 2].map(|()| warning.admit(now + INTERVAL)), [Some(95), Some(0)]);
    }
}
