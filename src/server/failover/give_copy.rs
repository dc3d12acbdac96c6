//! Giving a copy to another node, on a thread of its own. A standby's is of all that this node has.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};

use super::lateness::longest_lag;
use super::protocol::proto::FollowResponse;
use super::protocol::{FromPrimary, ToPrimary};
use super::shared::Failover;
use crate::cluster::{Member, Rules};
use crate::server::role::describe_caches;
use crate::server::role::proto::Offer;
use crate::store::{CopyTarget, Store, copy_and_attach};

const CHUNK_LEN: usize = 256 << 10;
const CHUNKS_IN_FLIGHT: usize = 6;
/// A standby would be dropped at about this.
const MOST_TIMES_LATE: u32 = 3;

/// The copy is given up when this is dropped.
pub(super) struct Giving {
    /// For the follower's answers.
    pub answers: mpsc::Sender<ToPrimary>,
    /// What to send it. The last is `Copied`, or an error.
    pub steps: UnboundedReceiver<Result<FollowResponse>>,
}

pub(super) struct Target {
    answers: mpsc::Receiver<ToPrimary>,
    steps: UnboundedSender<Result<FollowResponse>>,
    in_flight: usize,
    /// Callers wait for it, so it must not wait for the follower.
    is_last_round: bool,
    /// How often it has been late while calls were slowed for it.
    times_late: u32,
    /// It is given up for a cache that is to be made or deleted.
    pub gives_way: bool,
    this: Arc<Failover>,
}

impl Giving {
    /// `give` returns the number for `Copied`.
    pub fn start(
        this: Arc<Failover>,
        turn: OwnedMutexGuard<()>,
        give: impl FnOnce(&Failover, &mut Target) -> Result<u64> + Send + 'static,
    ) -> Self {
        let ((answers, received), (sender, steps)) = (mpsc::channel(), unbounded_channel());
        let mut target = Target {
            answers: received,
            steps: sender,
            in_flight: 0,
            is_last_round: false,
            times_late: 0,
            gives_way: false,
            this: this.clone(),
        };
        tokio::task::spawn_blocking(move || {
            let (_turn, position) = (turn, give(&this, &mut target));
            let _ = target.steps.send(position.map(|it| FromPrimary::Copied(it).into()));
        });
        Self { answers, steps }
    }
}

/// `follower` has the identity that the copy will give it.
pub(super) fn give_to_standby(
    this: &Failover,
    follower: Member,
    target: &mut Target,
) -> Result<u64> {
    let catalog = this.node.catalog()?;
    let (_held, mut stores) = catalog.hold();
    target.offer(&mut stores)?;
    let attach = |attach_log: &dyn Fn() -> Option<u64>| {
        let attach = |rules: &mut Rules| {
            let is_free = rules.is_primary() && rules.follower().is_none();
            let position = is_free.then(attach_log)??;
            rules.attach(follower, position).then_some(position)
        };
        this.membership.update(attach)?
    };
    let all: Vec<_> = stores.iter().map(|store| &*store.files).collect();
    copy_and_attach(&all, target, &this.membership.log, attach).context("the copy has failed")
}

impl Target {
    /// It sorts the stores as they are to be sent.
    pub fn offer(&self, stores: &mut [Arc<Store>]) -> io::Result<()> {
        // The smallest is first, so that under a memory limit the largest gives way.
        stores.sort_by_cached_key(|store| store.dataset().used_bytes());
        let offer = Offer { caches: describe_caches(stores)?, follows: true, ..Offer::default() };
        self.send(FromPrimary::Offer(offer).into())
    }

    fn send(&self, response: FollowResponse) -> io::Result<()> {
        self.steps.send(Ok(response)).map_err(|_| io::Error::other("the link has ended"))
    }

    pub fn receive(&mut self) -> io::Result<ToPrimary> {
        let (node, started) = (&self.this.node, Instant::now());
        let answer = loop {
            if self.gives_way && node.catalog().is_ok_and(|it| it.has_waiting_change()) {
                return Err(io::Error::other("a cache is to be made or deleted first"));
            } else if self.gives_way && self.this.is_giving_way() {
                return Err(io::Error::other("it is to switch over first"));
            }
            match self.answers.recv_timeout(longest_lag(self.this.timeout)) {
                Ok(answer) => break answer,
                Err(RecvTimeoutError::Timeout)
                    if started.elapsed() < node.config.load.stall_timeout => {}
                Err(_) => return Err(io::Error::other("the link has ended, or stalled")),
            }
            let is_slowed =
                node.catalog().is_ok_and(|it| it.stores().iter().any(|store| store.is_slowed()));
            self.times_late += u32::from(is_slowed);
            if self.times_late == MOST_TIMES_LATE {
                return Err(io::Error::other("the other node is too slow to hold calls up for"));
            }
        };
        self.in_flight =
            self.in_flight.saturating_sub(matches!(answer, ToPrimary::TookChunk(_)).into());
        Ok(answer)
    }
}

impl Write for Target {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        while self.in_flight >= CHUNKS_IN_FLIGHT && !self.is_last_round {
            self.receive()?;
        }
        let chunk = &bytes[..bytes.len().min(CHUNK_LEN)];
        let step = Some(FromPrimary::Chunk(Default::default()));
        self.in_flight += 1;
        self.send(FollowResponse { step, payload: Bytes::copy_from_slice(chunk) })?;
        Ok(chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl CopyTarget for Target {
    fn settle(&mut self) -> io::Result<()> {
        while !matches!(self.receive()?, ToPrimary::CaughtUp(_)) {}
        Ok(())
    }

    fn expect_last_round(&mut self, _: Duration) {
        self.is_last_round = true;
    }
}
