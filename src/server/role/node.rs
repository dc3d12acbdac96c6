//! What all of a server's connections and tasks share.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use anyhow::Result;
use tokio::sync::Semaphore;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::successor::Successor;
use crate::cache::Clock;
use crate::memory::MemoryGuard;
use crate::rpc::UNAPPLIED_HEADER;
use crate::server::auth::AccessControl;
use crate::server::limits::Gauge;
use crate::server::metrics::{self, RpcMetrics};
use crate::server::net::{Admission, SHORTEST_LIFE};
use crate::server::process::{Config, Workers, logging};
use crate::server::status::unavailable;
use crate::store::{Factory, JournalMode, Op, Options, Outcome, Outcomes, Store, StoreError};

/// Resolves, with the status to end it, when a stream must end.
pub(crate) type Interruption = futures_util::future::BoxFuture<'static, Status>;

pub(crate) struct Node {
    pub config: Config,
    pub clock: Clock,
    pub workers: Arc<Workers>,
    pub started: Instant,
    /// Tells this running server from any other.
    pub id: u64,
    /// Set once the cache is restored, or to `None` if the server was stopped first.
    serving: OnceLock<Option<Arc<Store>>>,
    successor: OnceLock<Successor>,
    /// Is cancelled once there is a successor.
    handed_over: CancellationToken,
    /// Its one permit is held by a hand-over, or by the final save.
    pub turn: Semaphore,
    pub access: Arc<AccessControl>,
    pub admission: Arc<Admission>,
    /// `None` if the process has no memory limit.
    pub memory: Option<Arc<MemoryGuard>>,
    /// Kept only if somebody can read them.
    pub rpc_metrics: Option<RpcMetrics>,
    /// Is cancelled to stop the server.
    pub shutdown: CancellationToken,
    /// Is cancelled when the cache has been saved or taken over, and connections must end.
    pub drain: CancellationToken,
}

impl Node {
    pub fn new(config: Config, clock: Clock, workers: Workers) -> Result<Self> {
        let drain = CancellationToken::new();
        let (admission, workers) = (Admission::new(&config.load).into(), Arc::new(workers));
        let is_journalled = config.durability.journal != JournalMode::Off;
        let memory = Gauge::new(&config, &admission, &workers)
            .map(|gauge| MemoryGuard::new(Box::new(gauge), is_journalled).into());
        Ok(Self {
            access: Arc::new(AccessControl::load(&config.access, &drain)?),
            rpc_metrics: config.metrics_listen.as_ref().map(|_| RpcMetrics::new()).transpose()?,
            id: RandomState::new().hash_one(std::process::id()),
            started: Instant::now(),
            serving: OnceLock::new(),
            successor: OnceLock::new(),
            handed_over: CancellationToken::new(),
            turn: Semaphore::new(1),
            shutdown: CancellationToken::new(),
            drain,
            config,
            clock,
            admission,
            memory,
            workers,
        })
    }

    pub fn store_factory(&self) -> Factory {
        let durability = &self.config.durability;
        let options = Options {
            limits: self.config.limits(),
            policy: self.config.policy,
            default_ttl: self.config.default_ttl,
            is_persistent: self.config.directory().is_some(),
            snapshot_keep: usize::try_from(durability.snapshot_keep).unwrap_or(usize::MAX),
            max_snapshot_age: durability.max_snapshot_age,
            journal: durability.journal,
            journal_max_size: durability.journal_max_size,
            clock: self.clock.clone(),
        };
        Factory::new(options, self.memory.clone().map(|memory| memory as _))
    }

    pub fn start_serving(&self, store: Store) -> std::io::Result<Arc<Store>> {
        let store = store.start()?;
        self.memory.clone().map(|memory| memory.guard(store.clone())).transpose()?;
        self.serving.get_or_init(|| Some(store.clone()));
        Ok(store)
    }

    /// Makes sure that the node never serves. False if it has begun to.
    pub fn refuse_to_serve(&self) -> bool {
        self.serving.get_or_init(|| None).is_none()
    }

    /// Call this before the store is closed, so that a call which finds it closed is forwarded.
    pub fn hand_over_to(&self, successor: Successor) {
        self.successor.get_or_init(|| successor);
        self.handed_over.cancel();
    }

    #[inline]
    pub fn successor(&self) -> Option<&Successor> {
        self.successor.get()
    }

    /// Who can answer a call that was refused with `status`.
    pub fn successor_after(&self, status: &Status) -> Option<&Successor> {
        self.successor().filter(|_| status.metadata().contains_key(UNAPPLIED_HEADER))
    }

    #[inline]
    pub fn store(&self) -> Result<&Arc<Store>, Status> {
        self.serving
            .get()
            .and_then(Option::as_ref)
            .ok_or_else(|| unavailable("the server is restoring its cache"))
    }

    /// Runs `ops` in order: at once, or on the journal's thread if they must wait for the disk.
    #[inline]
    pub async fn execute(&self, mut ops: Vec<Op>) -> Result<Outcomes, Status> {
        self.execute_some(&mut ops, None).await
    }

    #[inline]
    pub async fn execute_one(&self, op: Op) -> Result<Outcome, Status> {
        let outcome = self.execute(vec![op]).await?.pop();
        Ok(outcome.ok_or_else(|| Status::internal("no outcome"))??)
    }

    /// As [`Self::execute`], but leaves the rest in `ops` once about `found_bytes` have been found.
    #[inline]
    pub async fn execute_some(
        &self,
        ops: &mut Vec<Op>,
        found_bytes: Option<usize>,
    ) -> Result<Outcomes, Status> {
        let store = self.store()?;
        if let Some(memory) = &self.memory
            && let Err(overdrawn) = memory.admit(ops)
        {
            Box::pin(memory.room_after(overdrawn)).await;
        }
        Ok(store.execute(ops, found_bytes).await?)
    }

    /// Runs slow or disk-bound work off the async threads.
    pub async fn blocking<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Status> {
        let store = self.store()?.clone();
        let done = tokio::task::spawn_blocking(move || work(&store)).await;
        Ok(done.map_err(|error| Status::internal(error.to_string()))??)
    }

    /// For a stream that begins now. One that is forwarded has no need to end at a hand-over.
    pub fn stream_interruption(&self, is_forwarded: bool) -> Interruption {
        let (drain, ending) = (self.access.drain_signal(), self.drain.clone());
        let (handed_over, shutdown) = (self.handed_over.child_token(), self.shutdown.clone());
        Box::pin(async move {
            tokio::select! {
                () = drain.cancelled() => {}
                () = handed_over.cancelled(), if !is_forwarded => {}
            }
            if is_forwarded && ending.is_cancelled() && !shutdown.is_cancelled() {
                // Or its client would open another at once, on a connection that it still takes for good.
                tokio::time::sleep(2 * SHORTEST_LIFE).await;
            }
            if shutdown.is_cancelled() {
                StoreError::Closed.into()
            } else if drain.is_cancelled() && !ending.is_cancelled() {
                unavailable("the server's credentials have changed; open the stream again")
            } else {
                unavailable("another server has taken over; open the stream again")
            }
        })
    }

    pub fn render_metrics(&self) -> prometheus::Result<String> {
        metrics::render(metrics::Sources {
            uptime: self.started.elapsed(),
            dropped_log_lines: logging::dropped_lines(),
            shutting_down: self.shutdown.is_cancelled(),
            forwarding: self.successor().is_some(),
            memory: self.memory.as_deref(),
            admission: &self.admission,
            dropped_events: self.store().map_or(0, |store| store.watchers().dropped()),
            calls: self.rpc_metrics.as_ref(),
            store: self.store().ok().map(Arc::as_ref).filter(|_| self.successor().is_none()),
        })
    }
}
