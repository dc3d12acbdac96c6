//! What all of a server's connections and tasks share.

use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::time::Instant;

use anyhow::Result;
use tokio_util::sync::CancellationToken;
use tonic::Status;

use super::member::Membership;
use super::state::{Role, RoleCell};
use super::successor::Successor;
use crate::cache::Clock;
use crate::memory::MemoryGuard;
use crate::persist::disk::CacheFolders;
use crate::server::auth::AccessControl;
use crate::server::limits::{Gauge, budgets};
use crate::server::metrics::{self, ClusterFigures, RpcMetrics};
use crate::server::net::{Admission, Stream};
use crate::server::process::{Config, Workers, logging};
use crate::store::{Caller, Catalog, ChangeLog, Op, Opener, Options, Outcomes, Store, StoreError};

/// The cache on this node that a call is for.
#[derive(Clone, Default)]
pub(crate) enum Target {
    /// The call is for another node, or has not been aimed yet.
    #[default]
    None,
    /// It needs no handle of its own.
    Default,
    Named(Arc<Store>),
}

pub(crate) struct Node {
    pub config: Config,
    pub clock: Clock,
    pub workers: Arc<Workers>,
    pub started: Instant,
    /// Tells this running server from any other.
    pub id: u64,
    pub role: Arc<RoleCell>,
    /// `None` outside a cluster.
    pub membership: Option<Arc<Membership>>,
    pub access: Arc<AccessControl>,
    pub admission: Arc<Admission>,
    /// `None` if the process has no memory limit.
    pub memory: Option<Arc<MemoryGuard>>,
    /// Kept only if somebody can read them.
    pub rpc_metrics: Option<RpcMetrics>,
    /// Is cancelled to ask the server to stop, whatever its role.
    pub shutdown: CancellationToken,
}

impl Node {
    pub fn new(config: Config, clock: Clock, workers: Workers) -> Result<Self> {
        let (budgets, workers) = (Arc::new(budgets(&config)), Arc::new(workers));
        let memory = Gauge::new(&config, &budgets, &workers)
            .map(|gauge| MemoryGuard::new(Box::new(gauge), budgets.clone()).into());
        let role = Arc::<RoleCell>::default();
        let membership = config.failover.cluster.as_ref().map(|_| {
            let log = ChangeLog::new(budgets.store.log.clone(), clock.clone());
            Membership::new(log, config.failover.failover_timeout, role.clone(), clock.clone())
                .into()
        });
        let admission = Admission::new(&config, budgets).into();
        Ok(Self {
            access: Arc::new(AccessControl::load(&config.access)?),
            rpc_metrics: config.metrics_listen.as_ref().map(|_| RpcMetrics::new()).transpose()?,
            id: RandomState::new().hash_one(std::process::id()),
            started: Instant::now(),
            role,
            membership,
            shutdown: CancellationToken::new(),
            config,
            clock,
            admission,
            memory,
            workers,
        })
    }

    pub fn opener(&self) -> Opener {
        let durability = &self.config.durability;
        let options = Options {
            name: Default::default(),
            made_with: None,
            span: tracing::Span::none(),
            limits: self.config.limits(),
            policy: self.config.policy,
            default_ttl: self.config.default_ttl,
            is_persistent: self.config.directory().is_some(),
            snapshot_keep: usize::try_from(durability.snapshot_keep).unwrap_or(usize::MAX),
            max_snapshot_age: durability.max_snapshot_age,
            journal: durability.journal,
            journal_max_size: durability.journal_max_size,
            clock: self.clock.clone(),
            max_watchers: self.config.load.max_watchers,
            max_listings: self.config.load.max_listings,
            budgets: self.admission.bytes.budgets.store.clone(),
        };
        Opener {
            options,
            memory: self.memory.clone().map(|memory| memory as _),
            log: self.membership.as_ref().map(|membership| membership.log.clone()),
            folders: self.config.directory().map(CacheFolders::of),
            flags: self.config.cache.iter().cloned().collect(),
        }
    }

    pub fn start_serving(&self, catalog: Catalog) -> std::io::Result<Arc<Catalog>> {
        let catalog = Arc::new(catalog);
        self.memory.clone().map(|memory| memory.guard(Arc::downgrade(&catalog))).transpose()?;
        self.role.serve(catalog.clone());
        Ok(catalog)
    }

    #[inline]
    pub fn successor(&self) -> Option<Arc<Successor>> {
        self.role.get().successor().cloned()
    }

    pub fn catalog(&self) -> Result<Arc<Catalog>, Status> {
        self.role.get().loaded_catalog().cloned()
    }

    pub fn store(&self, target: &Target) -> Result<Arc<Store>, Status> {
        store_of(&self.role.get(), target).cloned()
    }

    /// As [`Store::execute`], once the memory limit has room for them.
    #[inline]
    pub(super) async fn execute_here(
        &self,
        stream: &mut Stream,
        target: &Target,
        ops: &mut Vec<Op>,
        found_bytes: Option<usize>,
    ) -> Result<Outcomes, Status> {
        // Each wait is boxed, or the future of a call that never waits would be as large.
        if let Some(memory) = &self.memory
            && let Err(overdrawn) = memory.admit(ops)
        {
            Box::pin(stream.wait(memory.room_after(overdrawn))).await?;
            stream.check_wanted()?;
        }
        // The role is borrowed only briefly, so a call that must wait takes a handle of its own.
        if let Some(outcomes) = store_of(&self.role.get(), target)?.try_execute(ops, found_bytes) {
            return Ok(outcomes?);
        }
        let (store, caller) = (self.store(target)?, caller_of(stream));
        match Box::pin(stream.finish(store.execute(ops, found_bytes, caller))).await {
            Err(error @ StoreError::Abandoned) => stream.check_wanted().and(Err(error.into())),
            executed => Ok(executed?),
        }
    }

    /// Runs slow or disk-bound work off the async threads.
    pub async fn blocking<T: Send + 'static>(
        &self,
        target: &Target,
        work: impl FnOnce(&Store) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Status> {
        let store = self.store(target)?;
        self.on_catalog(move |_| store.options().span.in_scope(|| work(&store))).await
    }

    /// As [`Self::blocking`].
    pub async fn on_catalog<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Catalog) -> Result<T, StoreError> + Send + 'static,
    ) -> Result<T, Status> {
        let catalog = self.catalog()?;
        let done = tokio::task::spawn_blocking(move || work(&catalog)).await;
        Ok(done.map_err(|error| Status::internal(error.to_string()))??)
    }

    pub fn render_metrics(&self, cluster: Option<ClusterFigures>) -> prometheus::Result<String> {
        let role = self.role.get();
        metrics::render(metrics::Sources {
            uptime: self.started.elapsed(),
            dropped_log_lines: logging::dropped_lines(),
            shutting_down: self.shutdown.is_cancelled(),
            forwarding: role.successor().is_some(),
            memory: self.memory.as_deref(),
            admission: &self.admission,
            calls: self.rpc_metrics.as_ref(),
            cluster,
            stores: role.catalog().map(|catalog| catalog.stores()).unwrap_or_default(),
        })
    }
}

/// For the store, which asks after each of its waits.
pub(crate) fn caller_of(stream: &Stream) -> Caller {
    let account = stream.account().clone();
    Caller::new(move || account.is_over())
}

#[inline]
fn store_of<'a>(role: &'a Role, target: &'a Target) -> Result<&'a Arc<Store>, Status> {
    match target {
        Target::Default => Ok(&role.loaded_catalog()?.default),
        Target::Named(store) => Ok(store),
        Target::None => Err(StoreError::NotPrimary.into()),
    }
}
