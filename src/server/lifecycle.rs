//! A server from its start to its final snapshot.

use std::sync::Arc;

use anyhow::{Context, Result};
use tokio::runtime::Handle;
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_util::task::TaskTracker;
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;
use tracing::{info, warn};

use super::config::Config;
use super::grpc::{ADMIN_SERVICE, CACHE_SERVICE, Router};
use super::metrics::{self, MAX_SCRAPERS};
use super::net::{self, Endpoint, Listener, SPARE_CONNECTIONS};
use super::node::Node;
use super::workers::Workers;
use super::{maintenance, warm};
use crate::cache::{Clock, LimitChange};
use crate::input::values::Address;
use crate::persist::disk::{Directory, LockedDirectory};
use crate::store::{Options, Store};

/// A server that has its directory and its ports, and has not restored yet.
pub(super) struct Server {
    pub node: Arc<Node>,
    pub address: Address,
    directory: Directory,
    listener: Listener,
    metrics_listener: Option<Listener>,
}

impl Server {
    /// Does all that a wrong flag can fail, before anything slow.
    pub fn bind(mut config: Config, clock: Clock) -> Result<Self> {
        net::refuse_accidental_exposure(&config)?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let workers = Workers::start(config.threads.map_or(cores, usize::from))?;
        fit_connections_to_descriptors(&mut config, &workers);
        let node = Arc::new(Node::new(config, clock, workers)?);

        let config = &node.config;
        let disk = LockedDirectory::open(&config.durability.snapshot_dir)?;
        let directory = Directory::open(Arc::new(disk))?;
        let bind = |address: &Address| {
            let listener = Listener::bind(address, config.access.socket_mode);
            listener.context(format!("cannot listen on {address}"))
        };
        let listener = bind(&config.listen)?;
        let metrics_listener = config.metrics_listen.as_ref().map(bind).transpose()?;
        Ok(Self { address: listener.address.clone(), node, directory, listener, metrics_listener })
    }

    /// Serves until the node's `shutdown` is cancelled. An error means that the start or the final
    /// snapshot failed.
    pub async fn run(self) -> Result<()> {
        let Self { node, address, directory, listener, metrics_listener } = self;
        let health = HealthReporter::new();
        report(&health, ServingStatus::NotServing).await;
        let router = Router::new(node.clone(), health.clone())?;
        let endpoint = Endpoint::new(
            router,
            node.access.clone(),
            node.admission.clone(),
            node.config.load.clone(),
        );
        let connections = TaskTracker::new();
        let accept = endpoint.accept_all(listener, node.workers.clone(), connections.clone());
        tokio::spawn(node.shutdown.clone().run_until_cancelled_owned(accept));
        tokio::spawn(maintenance::end_stalled_streams(node.clone()));
        info!(%address, tls = node.access.tls().is_some(), "listening");
        if let Some(listener) = metrics_listener {
            info!(address = %listener.address, "metrics are on");
            let node = node.clone();
            tokio::spawn(metrics::serve(listener, move || node.render_metrics()));
        }

        let restore = spawn_blocking({
            let (node, runtime) = (node.clone(), Handle::current());
            move || restore(&node, directory, &runtime)
        });
        let Some(store) = node.shutdown.run_until_cancelled(restore).await else {
            info!("stopped before serving; nothing to save");
            return Ok(());
        };
        let store = Arc::new(store??);
        node.start_serving(store.clone())?;
        report(&health, ServingStatus::Serving).await;
        info!(%address, "serving");
        tokio::spawn(maintenance::save_periodically(node.clone()));
        tokio::spawn(maintenance::sync_journal(node.clone()));
        tokio::spawn(maintenance::check_files(node.clone()));
        tokio::spawn(maintenance::tick_advisor(node.clone()));
        tokio::spawn(maintenance::release_idle_memory(node.clone()));

        node.shutdown.cancelled().await;
        info!("shutting down");
        report(&health, ServingStatus::NotServing).await;
        // Stopping refuses whatever comes later, so the snapshot need not wait for any connection.
        let save = spawn_blocking(move || store.stop());
        connections.close();
        let (saved, drained) =
            tokio::join!(save, timeout(node.config.durability.drain_timeout, connections.wait()));
        if drained.is_err() {
            info!(connections = connections.len(), "dropping connections at the drain deadline");
        }
        saved?.context("the final snapshot failed")?;
        info!("stopped");
        Ok(())
    }
}

async fn report(health: &HealthReporter, status: ServingStatus) {
    for service in ["", CACHE_SERVICE, ADMIN_SERVICE] {
        health.set_service_status(service, status).await;
    }
}

fn restore(node: &Node, directory: Directory, runtime: &Handle) -> Result<Store> {
    let Config { durability, tier, .. } = &node.config;
    let options = Options {
        limits: LimitChange {
            max_capacity: node.config.max_capacity,
            max_weight: node.config.max_bytes,
        },
        policy: node.config.policy,
        default_ttl: node.config.default_ttl,
        snapshot_keep: usize::try_from(durability.snapshot_keep).unwrap_or(usize::MAX),
        max_snapshot_age: durability.max_snapshot_age,
        journal: durability.journal,
        journal_max_size: durability.journal_max_size,
        clock: node.clock.clone(),
        watchers: node.watchers.clone(),
    };
    let store = Store::recover(directory, options)
        .with_context(|| format!("cannot start from {}", durability.snapshot_dir.display()))?;
    if tier.warm_from.is_some() && !store.is_new() {
        // The flag outlives the hand-over, and by a later start the source is out of date.
        warn!(
            "--warm-from is ignored: this node has data of its own; empty its directory to warm it"
        );
    } else if let Some(source) = &tier.warm_from {
        warm::fill(&store, source, &node.config, runtime)
            .context(format!("cannot warm from {source}"))?;
    }
    store.mark_running();
    Ok(store)
}

/// Connections must leave descriptors for the snapshots.
fn fit_connections_to_descriptors(config: &mut Config, workers: &Workers) {
    let Ok(available) = rlimit::increase_nofile_limit(u64::MAX) else { return };
    let reserved = 24 + 4 * workers.count() as u64 + SPARE_CONNECTIONS as u64 + MAX_SCRAPERS;
    let fitting = available.saturating_sub(reserved).max(available / 8);
    if config.load.max_connections > fitting {
        warn!(available, fitting, "too few file descriptors for --max-connections; lowering it");
        config.load.max_connections = fitting;
    }
}
