//! The old server's steps, up to the moment when the new one has been sent everything.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use tracing::warn;

use super::link::proto::{Hello, Offer};
use super::link::{CHUNK_LEN, FromNew, FromOld, ToNew, VERSIONS, out_of_step};
use super::{cluster, offer};
use crate::cache::ClockReading;
use crate::persist::snapshot::Rounds;
use crate::server::process::reached;
use crate::server::role::node::Node;
use crate::server::role::state::HandOverTurn;
use crate::store::{Catalog, CopyTarget, Standstill, Store};

/// Callers wait this long for the new server at most, plus a few times what the round before took.
const LONGEST_WAIT: Duration = Duration::from_millis(750);
/// And this much longer for each named cache, whose files the new server must open or sync.
const WAIT_FOR_EACH_CACHE: Duration = Duration::from_millis(10);
/// To a socket, a time-out of zero means waiting for ever.
const SHORTEST_WAIT: Duration = Duration::from_millis(1);

pub(super) struct OldSide<'a, L> {
    node: &'a Node,
    pub link: L,
    /// Set once callers are waiting.
    deadline: Option<Instant>,
    longest_wait: Duration,
    /// How long the new server may then be silent.
    longest_silence: Duration,
    /// When they began to.
    held_since: Option<Instant>,
    version: u32,
    /// Read as the hello came, since the new server pairs it with the time when that was sent.
    now: ClockReading,
    _turn: Option<HandOverTurn<'a>>,
}

impl<'a, L: ToNew> OldSide<'a, L> {
    pub fn new(node: &'a Node, link: L) -> Self {
        let now = node.clock.reading();
        Self {
            node,
            link,
            deadline: None,
            longest_wait: LONGEST_WAIT,
            longest_silence: LONGEST_WAIT,
            held_since: None,
            version: 0,
            now,
            _turn: None,
        }
    }

    pub fn send(&mut self, step: FromOld) -> io::Result<()> {
        self.link.send(step.into(), self.patience())
    }

    pub fn receive(&mut self) -> io::Result<FromNew> {
        self.link.receive(self.patience())?.step.ok_or_else(out_of_step)
    }

    /// Waits for a step that carries nothing.
    pub fn expect(&mut self, step: FromNew) -> io::Result<()> {
        if self.receive()? == step { Ok(()) } else { Err(out_of_step()) }
    }

    fn patience(&self) -> Duration {
        let left = |deadline: Instant| {
            deadline.saturating_duration_since(Instant::now()).min(self.longest_silence)
        };
        self.deadline.map_or(self.node.config.load.stall_timeout, left).max(SHORTEST_WAIT)
    }

    /// Starts the deadline again, after work of this server's own that may have used it up.
    pub fn wait_anew(&mut self) {
        self.deadline = Some(Instant::now() + self.longest_wait);
    }

    /// How long callers have waited.
    pub fn held_for(&self) -> Duration {
        self.held_since.map(|since| since.elapsed()).unwrap_or_default()
    }

    /// Reads the new server's first message, and makes this the only hand-over.
    pub fn greet(&mut self) -> Result<(Hello, Arc<Catalog>)> {
        let FromNew::Hello(hello) = self.receive()? else { return Err(out_of_step().into()) };
        self.now = self.node.clock.reading();
        let shared = hello.versions.iter().filter(|version| VERSIONS.contains(version)).max();
        self.version = *shared.with_context(|| {
            format!("it speaks versions {VERSIONS:?} of the protocol, not {:?}", hello.versions)
        })?;
        ensure!(!self.node.shutdown.is_cancelled(), "it is shutting down");
        let (turn, catalog) = self.node.role.begin_hand_over()?;
        self._turn = Some(turn);
        cluster::prepare_to_give(self.node, &hello)?;
        Ok((hello, catalog))
    }

    /// One that has neither named caches nor tags.
    pub fn is_to_earlier_release(&self) -> bool {
        self.version < 3
    }

    /// Fails if the new server's release would lose a cache or a tag.
    pub fn check_release(&self, stores: &[Arc<Store>]) -> Result<()> {
        if self.is_to_earlier_release() {
            ensure!(
                stores.len() == 1,
                "it has named caches, which the new server's release would lose; delete them first, \
                 or use a later release"
            );
            stores[0].dataset().finish_removals();
            ensure!(
                !stores[0].dataset().has_tags(),
                "it has entries with tags, which the new server's release would lose; invalidate \
                 or clear them first, or use a later release"
            );
        }
        Ok(())
    }

    /// It puts the smallest first, so that under a memory limit the largest gives way.
    pub fn send_caches<'s>(
        &mut self,
        stores: &'s mut [Arc<Store>],
        origin: u64,
    ) -> Result<Vec<Standstill<'s>>> {
        stores.sort_by_cached_key(|store| store.dataset().used_bytes());
        self.longest_wait = LONGEST_WAIT + WAIT_FOR_EACH_CACHE * (stores.len() as u32 - 1);
        let (caches, now) = (offer::describe_caches(stores)?, self.now);
        let entries = caches.iter().map(|cache| cache.entries).sum();
        let used_bytes = caches.iter().map(|cache| cache.used_bytes).sum();
        let (version, (cluster, advertised)) = (self.version, cluster::offered(self.node).unzip());
        let advertised = advertised.unwrap_or_default();
        let offer = Offer {
            version,
            now: now.wall.0,
            entries,
            used_bytes,
            origin,
            caches,
            cluster,
            advertised,
            follows: self.node.membership.as_ref().is_some_and(|it| it.term().is_none()),
        };
        self.send(FromOld::Offer(offer))?;
        reached("offered");
        self.expect(FromNew::Begin(Default::default()))?;
        let all: Vec<_> = stores.iter().map(|store| &*store.files).collect();
        let standstills = Standstill::reach(&all, self, now)?;
        reached("sent-last-round");
        Ok(standstills)
    }

    /// Tells the log and the new server why this one serves on.
    pub fn refuse(&mut self, error: &anyhow::Error) {
        let reason = format!("{error:#}");
        warn!(reason, "a take-over has failed; this server keeps the cache");
        self.link.outlast_shutdown();
        let _ = self.link.send(FromOld::Refusal(reason).into(), LONGEST_WAIT);
    }
}

impl<L: ToNew> Write for OldSide<'_, L> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = &bytes[..bytes.len().min(CHUNK_LEN)];
        self.send(FromOld::Chunk(Bytes::copy_from_slice(chunk))).map(|()| chunk.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<L: ToNew> CopyTarget for OldSide<'_, L> {
    fn rounds(&self) -> Rounds {
        if self.version == 1 { Rounds::ReadsAsPuts } else { Rounds::ReadsAsKeys }
    }

    fn settle(&mut self) -> io::Result<()> {
        reached("sent-round");
        self.expect(FromNew::CaughtUp(Default::default()))
    }

    fn expect_last_round(&mut self, previous: Duration) {
        let now = Instant::now();
        let previous = previous.min(Duration::from_secs(1));
        self.deadline = Some(now + self.longest_wait + 4 * previous);
        self.longest_silence = self.longest_wait.max(2 * previous);
        self.held_since = Some(now);
        self.link.outlast_shutdown();
    }
}
