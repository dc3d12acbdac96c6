//! What all of a server's connections and tasks share.

use std::hash::{BuildHasher, RandomState};
use std::sync::{Arc, OnceLock};
use std::time::Instant;

use anyhow::Result;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::config::Config;
use super::metrics::{self, RpcMetrics};
use super::net::{AccessControl, Admission};
use super::status::unavailable;
use super::workers::Workers;
use crate::cache::Clock;
use crate::store::{JournalThread, Op, Outcomes, Store, StoreError, Watchers};

/// Resolves, with the status to end it, when a stream must end.
pub(super) type Interruption = futures_util::future::BoxFuture<'static, Status>;

pub(super) struct Node {
    pub config: Config,
    pub clock: Clock,
    pub workers: Arc<Workers>,
    pub started: Instant,
    /// Tells this running server from any other.
    pub id: u64,
    /// Set once the cache is restored.
    serving: OnceLock<Serving>,
    pub access: Arc<AccessControl>,
    pub admission: Arc<Admission>,
    pub watchers: Arc<Watchers>,
    /// Kept only if somebody can read them.
    pub rpc_metrics: Option<RpcMetrics>,
    pub shutdown: CancellationToken,
}

struct Serving {
    store: Arc<Store>,
    journal: Option<JournalThread>,
}

impl Node {
    pub fn new(config: Config, clock: Clock, workers: Workers) -> Result<Self> {
        let shutdown = CancellationToken::new();
        Ok(Self {
            access: Arc::new(AccessControl::load(&config.access, &shutdown)?),
            admission: Admission::new(&config.load).into(),
            rpc_metrics: config.metrics_listen.as_ref().map(|_| RpcMetrics::new()).transpose()?,
            id: RandomState::new().hash_one(std::process::id()),
            started: Instant::now(),
            serving: OnceLock::new(),
            watchers: Arc::default(),
            shutdown,
            config,
            clock,
            workers: Arc::new(workers),
        })
    }

    pub fn start_serving(&self, store: Arc<Store>) -> std::io::Result<()> {
        let journal =
            store.is_journalled().then(|| JournalThread::spawn(store.clone())).transpose()?;
        self.serving.get_or_init(|| Serving { store, journal });
        Ok(())
    }

    #[inline]
    fn serving(&self) -> Result<&Serving, Status> {
        self.serving.get().ok_or_else(|| unavailable("the server is restoring its cache"))
    }

    #[inline]
    pub fn store(&self) -> Result<&Arc<Store>, Status> {
        Ok(&self.serving()?.store)
    }

    /// Runs `ops` in order: at once, or on the journal's thread if they must wait for the disk.
    #[inline]
    pub async fn execute(&self, mut ops: Vec<Op>) -> Result<Outcomes, Status> {
        self.execute_some(&mut ops, None).await
    }

    /// As [`Self::execute`], but leaves the rest in `ops` once about `found_bytes` have been found.
    #[inline]
    pub async fn execute_some(
        &self,
        ops: &mut Vec<Op>,
        found_bytes: Option<usize>,
    ) -> Result<Outcomes, Status> {
        let Serving { store, journal } = self.serving()?;
        Ok(match journal {
            Some(journal) if store.would_block(ops) => {
                let count = found_bytes.map_or(ops.len(), |it| store.count_until_found(ops, it));
                let rest = ops.split_off(count);
                // Boxed, or a read's future would be as large.
                Box::pin(journal.execute(std::mem::replace(ops, rest))).await?
            }
            _ => store.execute_some(ops, found_bytes.unwrap_or(usize::MAX))?,
        })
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

    pub fn stream_interruption(&self) -> Interruption {
        let (drain, shutdown) = (self.access.drain_signal(), self.shutdown.clone());
        Box::pin(async move {
            drain.cancelled().await;
            if shutdown.is_cancelled() {
                return StoreError::Closed.into();
            }
            unavailable("the server's credentials have changed; open the stream again")
        })
    }

    pub fn render_metrics(&self) -> prometheus::Result<String> {
        metrics::render(metrics::Sources {
            uptime: self.started.elapsed(),
            shutting_down: self.shutdown.is_cancelled(),
            admission: &self.admission,
            watchers: &self.watchers,
            calls: self.rpc_metrics.as_ref(),
            store: self.serving.get().map(|serving| &*serving.store),
        })
    }
}
