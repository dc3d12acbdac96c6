//! What a client knows of outages, and the task that probes for as long as any slot is in doubt.

use std::num::NonZeroU32;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::sync::Notify;
use tokio::time::{Instant, sleep};

use super::link::Link;
use super::outages::{Outages, Slot};
use super::probes::{Finding, Probes};
use crate::client::backoff;
use crate::client::mutex::Mutex;

pub(in crate::client) struct Monitor {
    pub link: Link,
    /// Is told when a server says that it is in one.
    pub has_met_cluster: Notify,
    /// While all is well, calls read this and take no lock.
    has_suspects: AtomicBool,
    state: Mutex<State>,
    new_suspect: Notify,
}

struct State {
    outages: Outages,
    has_prober: bool,
    is_closed: bool,
}

/// Lets another start, if a runtime stops and drops this one's task.
struct Prober {
    monitor: Arc<Monitor>,
    has_retired: bool,
}

impl Monitor {
    pub fn new(link: Link, slots: Option<NonZeroU32>) -> Self {
        let outages = Outages::new(slots, Instant::now());
        let state = Mutex::new(State { outages, has_prober: false, is_closed: false });
        Self {
            link,
            has_met_cluster: Notify::new(),
            has_suspects: AtomicBool::new(false),
            state,
            new_suspect: Notify::new(),
        }
    }

    /// Ends the probing.
    pub fn close(&self) {
        self.state.lock().is_closed = true;
    }

    pub(super) fn note_answer(self: &Arc<Self>, slot: Slot) {
        if self.has_suspects.load(Relaxed) {
            self.update(|outages, now| outages.note_answer(slot, now));
        }
    }

    pub(super) fn note_failure(self: &Arc<Self>, slot: Slot, cause: &str) {
        self.update(|outages, now| outages.note_failure(slot, cause, now));
    }

    /// The node has given no answer `since` then. It has `grace` to answer a probe.
    pub(super) fn doubt(self: &Arc<Self>, slot: Slot, since: Instant, grace: Duration) {
        self.update(|outages, now| outages.doubt(slot, since, grace, now));
    }

    /// If the slot is down, when it will have been so for `timeout`.
    pub(super) fn down_for(self: &Arc<Self>, slot: Slot, timeout: Duration) -> Option<Instant> {
        let end = || self.update(|outages, now| outages.down_for(slot, timeout, now));
        self.has_suspects.load(Relaxed).then(end)?
    }

    pub(super) fn cause(&self, slot: Slot) -> Option<String> {
        self.state.lock().outages.cause(slot)
    }

    /// Afterwards there is a prober, if there is work for one.
    fn update<T>(self: &Arc<Self>, change: impl FnOnce(&mut Outages, Instant) -> T) -> T {
        let mut state = self.state.lock();
        let result = change(&mut state.outages, Instant::now());
        self.has_suspects.store(!state.outages.is_empty(), Relaxed);
        let has_work = !(state.outages.is_empty() || state.is_closed);
        if state.has_prober && state.outages.has_new() {
            drop(state);
            self.new_suspect.notify_one();
        } else if has_work
            && !state.has_prober
            && let Ok(runtime) = Handle::try_current()
        {
            state.has_prober = true;
            drop(state);
            runtime.spawn(Prober { monitor: self.clone(), has_retired: false }.run());
        }
        result
    }
}

impl Prober {
    async fn run(mut self) {
        let monitor = self.monitor.clone();
        let (mut probes, mut rounds) = (Probes::new(&monitor.link), 0);
        while !self.retires() {
            rounds += 1;
            let pause = backoff::pause(rounds);
            probes.dial_if_silent();
            probes.send(monitor.update(|outages, now| outages.round(pause, now)));
            let mut pause = pin!(sleep(pause));
            loop {
                let slots = tokio::select! {
                    () = &mut pause => break,
                    () = monitor.new_suspect.notified() => monitor.update(Outages::urgent),
                    found = probes.next() => monitor.update(|it, now| record(it, found, now)),
                };
                probes.send(slots);
                if self.retires() {
                    return;
                }
            }
        }
    }

    fn retires(&mut self) -> bool {
        let mut state = self.monitor.state.lock();
        self.has_retired = state.is_closed || state.outages.is_empty();
        state.has_prober = !self.has_retired;
        self.has_retired
    }
}

/// Returns the slots to probe because of it.
fn record(outages: &mut Outages, finding: Finding, now: Instant) -> Vec<Slot> {
    match finding {
        Finding::Reconnected => return outages.all(),
        Finding::Up(slot) => outages.note_answer(slot, now),
        Finding::Down(slot, cause) if outages.is_suspect(slot) => {
            outages.note_failure(slot, &cause, now);
        }
        // A call has been answered since the probe was sent.
        Finding::Down(..) => {}
    }
    outages.urgent(now)
}

impl Drop for Prober {
    fn drop(&mut self) {
        if !self.has_retired {
            self.monitor.state.lock().has_prober = false;
        }
    }
}
