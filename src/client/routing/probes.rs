//! Asking nodes for a sign of life, and finding a new connection when the present one is silent.

use std::collections::HashSet;
use std::future::poll_fn;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::{BoxFuture, FutureExt};
use futures_util::stream::{FuturesUnordered, StreamExt};
use tokio::time::{Instant, timeout};

use super::link::Link;
use super::outages::Slot;
use crate::client::error::Failure;
use crate::rpc::connect::Connection;

/// A frozen node answers a probe as soon as it runs again, so there is no hurry to send another.
const LONGEST_PROBE: Duration = Duration::from_secs(30);
/// TCP pauses for seconds between its own tries, so a machine that is back is found by a new one.
const DIAL_INTERVAL: Duration = Duration::from_millis(400);
const LONGEST_DIAL_INTERVAL: Duration = Duration::from_secs(5);
const LONGEST_DIAL: Duration = Duration::from_secs(10);

pub(super) async fn probe(connection: &Connection, slot: Slot) -> Result<(), String> {
    match connection.probe(slot).await.map_err(|status| Failure::of(&status)) {
        Ok(_) | Err(Failure::Rejected(_)) => Ok(()),
        Err(Failure::Lost(cause) | Failure::Unapplied(cause)) => Err(cause),
    }
}

pub(super) enum Finding {
    Up(Slot),
    Down(Slot, String),
    /// The link has a new connection, and the probes on the old one are forgotten.
    Reconnected,
}

/// `None` if the probe's deadline came first.
type Outcome = Option<Result<(), String>>;

/// The probes that have no answer yet.
pub(super) struct Probes<'a> {
    link: &'a Link,
    connection: Connection,
    asked: HashSet<Slot>,
    pending: FuturesUnordered<BoxFuture<'static, (Slot, Outcome)>>,
    /// The current connection's reads at the last round.
    reads: u64,
    /// The oldest, which a slow handshake needs, and the newest.
    dials: Vec<Dial>,
    dial_interval: Duration,
    next_dial: Instant,
}

struct Dial {
    connection: Connection,
    ended: BoxFuture<'static, ()>,
}

impl<'a> Probes<'a> {
    pub fn new(link: &'a Link) -> Self {
        let (asked, pending, dials) = Default::default();
        Self {
            link,
            connection: link.current(),
            asked,
            pending,
            reads: link.current().reads(),
            dials,
            dial_interval: DIAL_INTERVAL,
            next_dial: Instant::now(),
        }
    }

    pub fn send(&mut self, slots: Vec<Slot>) {
        for slot in slots.into_iter().filter(|&slot| self.asked.insert(slot)) {
            let connection = self.link.current();
            self.pending.push(Box::pin(async move {
                (slot, timeout(LONGEST_PROBE, probe(&connection, slot)).await.ok())
            }));
        }
    }

    /// Tries a new connection, if probes wait and nothing at all has come since the last round.
    pub fn dial_if_silent(&mut self) {
        let reads = self.link.current().reads();
        let is_silent = std::mem::replace(&mut self.reads, reads) == reads;
        if !is_silent || self.asked.is_empty() {
            self.dial_interval = DIAL_INTERVAL;
            return self.dials.clear();
        }
        // A proxy answers a probe without a slot itself, and so shows that only its node is silent.
        if !self.asked.contains(&None) {
            return self.send(vec![None]);
        }
        if Instant::now() < self.next_dial {
            return;
        }
        // A frozen server's machine queues each connection for it.
        if self.dials.last().is_some_and(|dial| dial.connection.has_connected()) {
            self.dial_interval = self.dial_interval.mul_f32(1.5).min(LONGEST_DIAL_INTERVAL);
        } else if !self.dials.is_empty() {
            self.dial_interval = DIAL_INTERVAL;
        }
        self.next_dial = Instant::now() + self.dial_interval;
        self.dials.truncate(1);
        let connection = self.link.dial();
        let probed = connection.clone();
        let ended = Box::pin(async move { _ = timeout(LONGEST_DIAL, probe(&probed, None)).await });
        self.dials.push(Dial { connection, ended });
    }

    /// Cancelling it loses nothing.
    pub async fn next(&mut self) -> Finding {
        loop {
            let dialled = poll_fn(|context| {
                let mut dials = self.dials.iter_mut();
                let ended = dials.position(|dial| dial.ended.poll_unpin(context).is_ready());
                ended.map_or(Poll::Pending, Poll::Ready)
            });
            tokio::select! {
                biased;
                () = self.link.replaces(&self.connection) => {
                    *self = Self::new(self.link);
                    return Finding::Reconnected;
                }
                Some((slot, outcome)) = self.pending.next() => {
                    self.asked.remove(&slot);
                    match outcome {
                        Some(Ok(())) => return Finding::Up(slot),
                        Some(Err(cause)) => return Finding::Down(slot, cause),
                        None => {}
                    }
                }
                index = dialled => {
                    // Even a proxy's error shows that the new connection works.
                    let Dial { connection, .. } = self.dials.remove(index);
                    if connection.reads() > 0 && self.link.current().reads() == self.reads {
                        self.link.replace(connection);
                    }
                }
            }
        }
    }
}
