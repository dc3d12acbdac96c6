//! The runtime that moves a process's bytes, and which thread runs it.
//!
//! A caller that is alone runs it itself, which saves two wake-ups for each call. The background
//! thread runs it for callers that overlap, so that their requests travel together, and for event
//! loops. It also takes over when nobody has called for a moment, for pings, probes and leases.

use std::sync::{Condvar, Mutex, PoisonError};
use std::task::Poll;
use std::time::{Duration, Instant};
use std::{io, thread};

use tokio::runtime::{Builder, EnterGuard};
use tokio::sync::Notify;
use tokio::task::yield_now;
use tokio::time::timeout;

use crate::process::{ProcessLocal, lock};

/// The longest that the runtime stands still, and how long an overlap of callers is remembered.
const IDLE: Duration = Duration::from_millis(10);
/// After a longer pause, a caller first reads what has come meanwhile, such as a close.
const CATCH_UP_AFTER: Duration = Duration::from_micros(100);

/// A forked child makes its own, so its lock may be taken without the GIL.
pub struct Runtime {
    tokio: tokio::runtime::Runtime,
    state: Mutex<State>,
    wakes_thread: Condvar,
    stops_thread: Notify,
}

struct State {
    runner: Runner,
    /// The calls that wait while someone else runs it.
    passengers: usize,
    crowded_until: Instant,
}

#[derive(Clone, Copy, PartialEq)]
enum Runner {
    Caller,
    Thread,
    NobodySince(Instant),
    /// Nobody, and the thread is to start at once.
    Wanted,
}

/// The right to run the runtime on this thread.
pub struct Turn {
    runtime: &'static Runtime,
    is_behind: bool,
}

/// While there is one, someone runs the runtime.
pub struct Passenger(&'static Runtime);

impl Runtime {
    /// This process's, which starts when it is first needed.
    pub fn get() -> io::Result<&'static Self> {
        static RUNTIME: Mutex<Option<ProcessLocal<&'static Runtime>>> = Mutex::new(None);
        let mut current = lock(&RUNTIME);
        if let Some(runtime) = current.as_mut().and_then(ProcessLocal::get) {
            return Ok(runtime);
        }
        let state = State { runner: Runner::Wanted, passengers: 0, crowded_until: Instant::now() };
        let runtime: &Self = Box::leak(Box::new(Self {
            tokio: Builder::new_current_thread().enable_io().enable_time().build()?,
            state: state.into(),
            wakes_thread: Condvar::new(),
            stops_thread: Notify::new(),
        }));
        thread::Builder::new().name("warmcache".into()).spawn(|| runtime.run_in_background())?;
        *current = Some(ProcessLocal::new(runtime));
        Ok(runtime)
    }

    pub fn enter(&self) -> EnterGuard<'_> {
        self.tokio.enter()
    }

    /// `None` unless this caller is alone.
    pub fn take_turn(&'static self) -> Option<Turn> {
        let (mut state, now) = (lock(&self.state), Instant::now());
        if state.is_in_use() || now < state.crowded_until {
            return None;
        }
        let is_behind = match std::mem::replace(&mut state.runner, Runner::Caller) {
            Runner::Thread => {
                self.stops_thread.notify_one();
                false
            }
            Runner::NobodySince(since) => now - since > CATCH_UP_AFTER,
            Runner::Caller | Runner::Wanted => true,
        };
        Some(Turn { runtime: self, is_behind })
    }

    pub fn board(&'static self) -> Passenger {
        let mut state = lock(&self.state);
        if state.is_in_use() {
            state.crowded_until = Instant::now() + IDLE;
        }
        state.passengers += 1;
        self.want_thread(&mut state);
        Passenger(self)
    }

    /// For work that an abandoned call leaves, which must be done before the process exits.
    pub fn hurry(&self) {
        self.want_thread(&mut lock(&self.state));
    }

    fn want_thread(&self, state: &mut State) {
        if matches!(state.runner, Runner::NobodySince(_)) {
            state.runner = Runner::Wanted;
            self.wakes_thread.notify_one();
        }
    }

    fn run_in_background(&self) {
        let mut state = lock(&self.state);
        loop {
            let pause = match state.runner {
                Runner::Caller => IDLE,
                Runner::NobodySince(since) => IDLE.saturating_sub(since.elapsed()),
                Runner::Thread | Runner::Wanted => Duration::ZERO,
            };
            if pause.is_zero() {
                state.runner = Runner::Thread;
                drop(state);
                self.tokio.block_on(self.stops_thread.notified());
                state = lock(&self.state);
            } else {
                let woken = self.wakes_thread.wait_timeout(state, pause);
                state = woken.unwrap_or_else(PoisonError::into_inner).0;
            }
        }
    }
}

impl State {
    fn is_in_use(&self) -> bool {
        self.runner == Runner::Caller || self.passengers > 0
    }
}

impl Turn {
    /// Runs until `future` ends, or for `time`. If the background thread has yet to leave, tokio
    /// polls `future` here and takes over later.
    pub fn run<F: Future + Unpin>(self, future: &mut F, time: Duration) -> Poll<F::Output> {
        self.runtime.tokio.block_on(async {
            if self.is_behind {
                // The first polls the sockets, and the second runs the tasks that this has woken.
                yield_now().await;
                yield_now().await;
            }
            if let Ok(output) = timeout(time, future).await {
                return Poll::Ready(output);
            }
            // tokio puts off waking the parts of `future` that yielded, and forgets them on return.
            yield_now().await;
            Poll::Pending
        })
    }
}

impl Drop for Turn {
    fn drop(&mut self) {
        let mut state = lock(&self.runtime.state);
        state.runner = Runner::NobodySince(Instant::now());
        if state.passengers > 0 {
            self.runtime.want_thread(&mut state);
        }
    }
}

impl Drop for Passenger {
    fn drop(&mut self) {
        lock(&self.0.state).passengers -= 1;
    }
}
