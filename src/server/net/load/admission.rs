//! The limits on load.

use std::sync::Arc;

use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::Status;

use super::budget::Budget;
use super::in_flight::InFlight;
use crate::rpc::MAX_BATCH_LEN;
use crate::server::process::LoadLimits;

/// What a batch's item takes beside its bytes: its request, operation, outcome and reply.
const ITEM_COST: u64 = 256;
/// A batch of up to this many items never waits for its turn.
const SMALL_BATCH: usize = 128;

pub(crate) struct Admission {
    pub connections: Arc<Budget>,
    pub streams: Arc<Budget>,
    /// Health and reflection need no token, so they must not use up what the others need.
    pub public_streams: Arc<Budget>,
    pub watchers: Arc<Budget>,
    pub listings: Arc<Budget>,
    pub bytes: Arc<InFlight>,
    /// Under a memory limit: the items of batches that may be decoded at once.
    batch_items: Option<Semaphore>,
}

impl Admission {
    pub fn new(limits: &LoadLimits) -> Self {
        Self {
            connections: Budget::new("connections", limits.max_connections),
            streams: Budget::new("streams", limits.max_streams),
            public_streams: Budget::new("streams", limits.max_streams),
            watchers: Budget::new("watchers", limits.max_watchers),
            listings: Budget::new("listings", limits.max_listings),
            bytes: InFlight::new(
                limits.max_bytes_in_flight,
                limits.process_memory,
                limits.stall_timeout,
            ),
            batch_items: limits.process_memory.map(|memory| {
                let items = usize::try_from(memory / 64 / ITEM_COST).unwrap_or(usize::MAX);
                Semaphore::new(items.clamp(MAX_BATCH_LEN, Semaphore::MAX_PERMITS))
            }),
        }
    }

    /// Limits the batches decoded at once. Tiny items grow tenfold, which bytes in flight miss.
    pub async fn turn_for_batch(&self, items: usize) -> Option<SemaphorePermit<'_>> {
        let turns = self.batch_items.as_ref().filter(|_| items > SMALL_BATCH)?;
        turns.acquire_many(items.min(MAX_BATCH_LEN) as u32).await.ok()
    }

    /// Gets that wait for a lease must leave streams for the put that they are waiting for.
    pub fn check_may_wait(&self) -> Result<(), Status> {
        let (used, limit) = (self.streams.used(), self.streams.limit);
        if used > limit / 2 {
            return Err(Status::resource_exhausted(format!(
                "wait: gets wait only while at most half of --max-streams are in use, and {used} of \
                 {limit} are; ask again shortly"
            )));
        }
        Ok(())
    }

    pub fn all(&self) -> [&Budget; 5] {
        [&self.connections, &self.streams, &self.watchers, &self.listings, &self.bytes.budget]
    }
}
