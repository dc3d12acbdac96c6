//! Log lines on their way to standard error. A thread of their own writes them, so that a reader
//! who has stopped holds up nothing else. tracing-appender would bound them by count rather than
//! bytes, and can flush only once, with a print to standard output that may block.

use std::io::{self, Write};
use std::time::Duration;

use parking_lot::{Condvar, Mutex};
use tracing::warn;

/// Lines that would take the queue beyond this are dropped.
const MAX_BYTES: usize = 256 << 10;

pub(super) struct LogQueue {
    state: Mutex<State>,
    changed: Condvar,
}

struct State {
    /// Whole lines.
    waiting: Vec<u8>,
    is_writing: bool,
    dropped: u64,
    /// How many of those the log itself has told of.
    reported: u64,
}

impl LogQueue {
    pub const fn new() -> Self {
        let state = State { waiting: Vec::new(), is_writing: false, dropped: 0, reported: 0 };
        Self { state: Mutex::new(state), changed: Condvar::new() }
    }

    pub fn dropped_lines(&self) -> u64 {
        self.state.lock().dropped
    }

    /// Waits until all lines are written, but no longer than `patience`.
    pub fn flush(&self, patience: Duration) {
        let is_busy = |state: &mut State| state.is_writing || !state.waiting.is_empty();
        self.changed.wait_while_for(&mut self.state.lock(), is_busy, patience);
    }

    pub fn write_forever(&self, mut out: impl Write) {
        loop {
            let mut state = self.state.lock();
            state.is_writing = false;
            self.changed.notify_all();
            self.changed.wait_while(&mut state, |state| state.waiting.is_empty());
            state.is_writing = true;
            let text = std::mem::take(&mut state.waiting);
            drop(state);

            // One write for each, so that two servers which share a pipe do not mix their lines.
            let lines = text.split_inclusive(|&byte| byte == b'\n');
            let failed = lines.filter(|line| out.write_all(line).is_err()).count() as u64;
            let mut state = self.state.lock();
            state.dropped += failed;
            let lines = state.dropped - state.reported;
            if failed == 0 && lines > 0 {
                state.reported = state.dropped;
                drop(state);
                warn!(lines, "dropped log lines, because standard error did not take them");
            }
        }
    }
}

/// The subscriber gives each event in one write.
impl Write for &LogQueue {
    fn write(&mut self, line: &[u8]) -> io::Result<usize> {
        let mut state = self.state.lock();
        if state.waiting.is_empty() || state.waiting.len() + line.len() <= MAX_BYTES {
            state.waiting.extend_from_slice(line);
            self.changed.notify_all();
        } else {
            state.dropped += 1;
        }
        Ok(line.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
