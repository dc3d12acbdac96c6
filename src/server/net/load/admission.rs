//! Which connections and streams get in: by their counts, and under a memory limit by their memory.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use http::HeaderMap;
use tokio::sync::{Semaphore, SemaphorePermit};
use tonic::Status;

use super::account::{Account, InFlight};
use super::buffers::{Buffers, connection_cost};
use crate::budget::{Budget, Charge};
use crate::memory::Budgets;
use crate::rpc::MAX_BATCH_LEN;
use crate::server::process::Config;
use crate::store::Store;
use crate::units::size;

/// What h2, the handler and a small message take for one stream, and what each header adds.
const STREAM_COST: u64 = 5 << 10;
const HEADER_COST: usize = 160;
/// A batch of up to this many items never waits for its turn.
const SMALL_BATCH: usize = 128;

/// The budgets here are counts, and are named as their flags are after `--max-`.
pub(crate) struct Admission {
    pub connections: Arc<Budget>,
    streams: Arc<Budget>,
    /// Health and reflection need no token, so they must not use up what the others need.
    public_streams: Arc<Budget>,
    pub bytes: Arc<InFlight>,
    memory_limit: Option<u64>,
    connection_cost: u64,
    /// Under a memory limit: the items of batches that may be decoded at once.
    batch_items: Option<Semaphore>,
}

/// A connection's or a stream's place, which is given back when this is dropped.
#[derive(Default)]
pub(crate) struct Place {
    _count: Option<Charge>,
    /// `None` with no memory limit.
    pub memory: Option<Charge>,
    /// For a stream with no `memory`: what its headers take, which is charged if it has to wait.
    pub headers: usize,
}

impl Admission {
    pub fn new(config: &Config, budgets: Arc<Budgets>) -> Self {
        let limits = &config.load;
        Self {
            connections: Budget::new("connections", limits.connection_limit(0)),
            streams: Budget::new("streams", limits.max_streams),
            public_streams: Budget::new("streams", limits.max_streams),
            bytes: InFlight::new(budgets),
            memory_limit: limits.process_memory,
            connection_cost: connection_cost(config),
            batch_items: limits.process_memory.map(|memory| {
                let items = usize::try_from(memory >> 14).unwrap_or(usize::MAX);
                Semaphore::new(items.clamp(MAX_BATCH_LEN, Semaphore::MAX_PERMITS))
            }),
        }
    }

    pub fn admit_connection(&self) -> Result<(Place, Buffers), Status> {
        let _count = Some(take_one(&self.connections)?);
        let Some(limit) = self.memory_limit else {
            return Ok((Place { _count, memory: None, headers: 0 }, Buffers::UNLIMITED));
        };
        let (budget, large) = (&self.bytes.budgets.connections, Buffers::large(limit));
        let charge =
            |cost, sixteenths| budget.charge_within(cost, budget.limit() / 16 * sixteenths);
        let (memory, buffers) = match charge(self.connection_cost + large.surcharge(), 2) {
            Some(memory) => (Some(memory), large),
            None => (charge(self.connection_cost, 15), Buffers::small(limit)),
        };
        if memory.is_none() {
            let advice = "connections; give --max-connections to set more aside for them";
            return Err(no_memory(budget, advice));
        }
        Ok((Place { _count, memory, headers: 0 }, buffers))
    }

    /// For one that is let in past the limits.
    pub fn extra_connection(&self) -> (Place, Buffers) {
        let charge = |_| self.bytes.budgets.connections.charge(self.connection_cost);
        let place = Place { _count: None, memory: self.memory_limit.map(charge), headers: 0 };
        (place, self.memory_limit.map_or(Buffers::UNLIMITED, Buffers::small))
    }

    /// Call this first for a stream that needs no token.
    pub fn note_public(&self, account: &Account) {
        account.is_public.store(true, Relaxed);
    }

    #[inline]
    pub fn admit_stream(&self, account: &Account, headers: &HeaderMap) -> Result<Place, Status> {
        let is_public = account.is_public();
        let _count = Some(take_one(if is_public { &self.public_streams } else { &self.streams })?);
        if self.memory_limit.is_none() {
            return Ok(Place { _count, memory: None, headers: 0 });
        }
        let cost = STREAM_COST + header_cost(headers) as u64;
        let budget = account.stream_budget();
        // Health checks take no place, and must find room in that budget if they have to wait.
        let (limit, what) = match is_public {
            true => (budget.limit() / 4 * 3, "health watches and reflection"),
            false => (budget.limit(), "calls and streams in progress"),
        };
        let memory = budget.charge_within(cost, limit).ok_or_else(|| no_memory(budget, what))?;
        Ok(Place { _count, memory: Some(memory), headers: 0 })
    }

    /// It is never refused, so that a probe does not take a busy server for a dead one.
    pub fn admit_health_check(&self, headers: &HeaderMap) -> Place {
        Place { headers: header_cost(headers), ..Place::default() }
    }

    pub fn admit_watcher(&self, store: &Store) -> Result<Charge, Status> {
        take_one(&store.watches)
    }

    pub fn admit_listing(&self, store: &Store) -> Result<Charge, Status> {
        take_one(&store.listings)
    }

    /// Limits the batches decoded at once. Tiny items grow tenfold, which their bytes do not show.
    pub async fn turn_for_batch(&self, items: usize) -> Option<SemaphorePermit<'_>> {
        let turns = self.batch_items.as_ref().filter(|_| items > SMALL_BATCH)?;
        turns.acquire_many(items.min(MAX_BATCH_LEN) as u32).await.ok()
    }

    /// Gets that wait for a lease must leave streams for the put that they are waiting for.
    pub fn check_may_wait(&self) -> Result<(), Status> {
        let (memory, used, limit) =
            (&self.bytes.budgets.streams, self.streams.used(), self.streams.limit());
        if used > limit / 2 {
            return Err(Status::resource_exhausted(format!(
                "wait: gets wait only while at most half of --max-streams are in use, and {used} of \
                 {limit} are; ask again shortly"
            )));
        }
        if memory.used() > memory.limit() / 2 {
            return Err(no_memory(memory, "streams, of which waiting gets may take half"));
        }
        Ok(())
    }

    pub fn counts(&self) -> [&Arc<Budget>; 2] {
        [&self.connections, &self.streams]
    }
}

fn header_cost(headers: &HeaderMap) -> usize {
    headers.iter().map(|(name, value)| name.as_str().len() + value.len() + HEADER_COST).sum()
}

#[inline]
fn take_one(budget: &Arc<Budget>) -> Result<Charge, Status> {
    budget.charge_within(1, budget.limit()).ok_or_else(|| {
        budget.note_refusal();
        let (name, limit, used) = (budget.name, budget.limit(), budget.used());
        Status::resource_exhausted(format!(
            "the server is at its limit: --max-{name} is {limit}, with {used} in use and 1 more \
             asked for"
        ))
    })
}

/// Counts a refusal, and words it.
pub(crate) fn no_memory(budget: &Budget, holders: &str) -> Status {
    budget.note_refusal();
    Status::resource_exhausted(format!(
        "the server is at its limit: its memory limit leaves {} for {holders}",
        size(budget.limit())
    ))
}
