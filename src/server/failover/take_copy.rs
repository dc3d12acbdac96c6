//! Taking a copy from a primary, on a thread of its own. A standby's replaces all that it has.

use std::io::{self, Read};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, mpsc};

use anyhow::{Context, Result};
use bytes::{Buf, Bytes};
use tokio::sync::mpsc::UnboundedSender;
use tokio::task::JoinHandle;
use tracing::warn;

use super::protocol::ToPrimary;
use super::protocol::proto::FollowRequest;
use super::shared::Failover;
use crate::cache::ClockReading;
use crate::server::role::proto::Offer;
use crate::server::role::{Offered, keep_member_files, settle_all_in};
use crate::store::{CopySource, Store, arrive};

/// The copy is given up when `chunks` is dropped before its end.
pub(super) struct Taking<T> {
    pub chunks: mpsc::Sender<Bytes>,
    has_failed: Arc<AtomicBool>,
    pub done: JoinHandle<Result<T>>,
}

pub(super) struct Source {
    chunks: mpsc::Receiver<Bytes>,
    chunk: Bytes,
    requests: UnboundedSender<FollowRequest>,
}

impl<T: Send + 'static> Taking<T> {
    pub fn start(
        requests: UnboundedSender<FollowRequest>,
        take: impl FnOnce(&mut Source) -> Result<T> + Send + 'static,
    ) -> Self {
        let (chunks, received) = mpsc::channel();
        let mut source = Source { chunks: received, chunk: Bytes::new(), requests };
        let has_failed = Arc::<AtomicBool>::default();
        let failure = has_failed.clone();
        let take = move || take(&mut source).inspect_err(|_| failure.store(true, Relaxed));
        Self { chunks, has_failed, done: tokio::task::spawn_blocking(take) }
    }

    pub fn has_failed(&self) -> bool {
        self.has_failed.load(Relaxed)
    }
}

/// The rules must have given the node its new identity.
pub(super) fn take_as_standby(
    this: &Failover,
    offer: &Offer,
    dates: ClockReading,
    source: &mut Source,
) -> Result<()> {
    // First, or after a crash the files would pass for the copy that they were.
    keep_member_files(&this.membership).context("cannot write in the directory")?;
    let (catalog, offered) = (this.node.catalog()?, Offered::read(offer, &this.node.opener())?);
    let stores = catalog.make_way_for(&offered.caches())?;
    let all: Vec<_> = stores.iter().map(|store| &*store.files).collect();
    let arrived = arrive(&all, &offered.claims, source, dates);
    catalog.default.factory().expect_loads([].into_iter(), &[]);
    arrived?;
    settle_all_in(&catalog);
    stores.iter().for_each(|store| warn_of_other_limits(store));
    Ok(())
}

fn warn_of_other_limits(store: &Store) {
    let (limits, options) = (store.dataset().target_limits(), store.options());
    if limits.changed(options.limits) != limits {
        let _in_log = options.span.enter();
        warn!(
            max_capacity = limits.max_capacity,
            max_bytes = limits.max_weight,
            "the primary's limits hold here too, in place of the flags'; `warmcache resize` changes them"
        );
    }
}

impl Source {
    fn send(&self, step: ToPrimary) -> io::Result<()> {
        self.requests.send(step.into()).map_err(|_| ended())
    }
}

fn ended() -> io::Error {
    io::Error::other("the link has ended")
}

impl Read for Source {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        while self.chunk.is_empty() {
            self.chunk = self.chunks.recv().map_err(|_| ended())?;
            self.send(ToPrimary::TookChunk(Default::default()))?;
        }
        let len = buffer.len().min(self.chunk.len());
        self.chunk.copy_to_slice(&mut buffer[..len]);
        Ok(len)
    }
}

impl CopySource for Source {
    fn acknowledge(&mut self) -> io::Result<()> {
        self.send(ToPrimary::CaughtUp(Default::default()))
    }
}
