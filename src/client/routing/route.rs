//! The way to one slot's node. Calls report here what they see of it.

use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tokio::time::{Instant, sleep};

use super::link::Link;
use super::monitor::Monitor;
use super::outages::{SILENCE, Slot};
use super::probes;
use crate::client::backoff;
use crate::client::error::NOT_CONNECTED;
use crate::rpc::features::Features;

pub(in crate::client) struct Route {
    pub slot: Slot,
    pub(super) monitor: Arc<Monitor>,
    /// Counts the node's replies.
    pub(super) answers: AtomicU64,
    /// So that writes that come together share one probe.
    confirming: tokio::sync::Mutex<()>,
}

impl Route {
    pub fn new(slot: Slot, monitor: Arc<Monitor>) -> Self {
        Self { slot, monitor, answers: AtomicU64::new(0), confirming: Default::default() }
    }

    pub fn link(&self) -> &Link {
        &self.monitor.link
    }

    /// From a response's headers.
    pub fn note_features(&self, features: Features) {
        if features.check(Features::CLUSTER).is_ok() {
            self.monitor.has_met_cluster.notify_one();
        }
    }

    /// Any reply counts, even a refusal or one that comes too late.
    pub fn note_answer(&self) {
        self.answers.fetch_add(1, Relaxed);
        self.monitor.note_answer(self.slot);
    }

    /// An attempt to reach the node has just failed.
    pub fn note_failure(&self, cause: &str) {
        self.monitor.note_failure(self.slot, cause);
    }

    /// A stream that worked has ended. A probe finds out whether the node went with it.
    pub fn doubt(&self) {
        self.monitor.doubt(self.slot, Instant::now(), SILENCE);
    }

    /// Why a call could not be sent.
    pub fn cause(&self) -> String {
        self.monitor.cause(self.slot).unwrap_or_else(|| NOT_CONNECTED.into())
    }

    /// Returns once the connection is known to have been alive shortly before `time`. A write that
    /// is sent into a dead connection has an unknown outcome, and one that waits here has none yet.
    pub(super) async fn confirm(&self, time: Instant) {
        let (_turn, link) = (self.confirming.lock().await, self.link());
        let mut failures = 0;
        while !link.was_alive_near(time) {
            let (connection, sent_at) = (link.current(), Instant::now());
            tokio::select! {
                probed = probes::probe(&connection, self.slot) => match probed {
                    Ok(()) => {
                        link.note_alive(sent_at);
                        self.note_answer();
                    }
                    Err(cause) => {
                        self.note_failure(&cause);
                        failures += 1;
                        sleep(backoff::pause(failures)).await;
                    }
                },
                () = link.replaces(&connection) => {}
            }
        }
    }
}
