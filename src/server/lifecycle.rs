//! A server from its start until it has stopped, or been taken over.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::task::spawn_blocking;
use tokio::time::timeout;
use tokio_util::task::AbortOnDropHandle;
use tracing::{info, warn};

use super::auth::refuse_accidental_exposure;
use super::failover::Failover;
use super::grpc::{Router, Statuses};
use super::limits::{fit_connections_to_descriptors, fit_flags_to_memory};
use super::net::{Endpoint, Listeners};
use super::process::{Config, Workers, announce, systemd};
use super::role::{
    Acquired, Node, Origin, Role, Saved, Successor, acquire, await_successor, check_moved_out,
    create_after_take_over, mark_stopped_whole, restore, settle_all_in,
};
use super::{failover, maintenance, metrics};
use crate::cache::Clock;
use crate::input::values::Address;
use crate::memory::limit_pages_of_each_thread;
use crate::persist::disk::MoveFile;
use crate::store::{JournalMode, MAX_CACHES};

/// For telling the remaining connections which of their calls were not taken.
const LAST_WORD: Duration = Duration::from_millis(100);

/// A server that has its directory and its ports.
pub(super) struct Server {
    pub node: Arc<Node>,
    pub address: Address,
    acquired: Acquired,
}

/// Does all that a wrong flag can fail, before anything slow.
pub(super) fn prepare(mut config: Config, clock: Clock) -> Result<Arc<Node>> {
    refuse_accidental_exposure(&config)?;
    if config.directory().is_none() {
        let needs_files = |flag| format!("{flag} needs a directory, and --no-persistence has none");
        ensure!(config.durability.journal == JournalMode::Off, needs_files("--journal"));
        ensure!(!config.take_over, needs_files("--take-over"));
    }
    for (index, (name, _)) in config.cache.iter().enumerate() {
        ensure!(index < MAX_CACHES, "--cache: a server can have at most {MAX_CACHES} named caches");
        ensure!(
            config.cache[..index].iter().all(|it| it.0 != *name),
            "--cache {name} is given twice"
        );
    }
    failover::check_flags(&config)?;
    announce::settings(&config);
    limit_pages_of_each_thread();
    fit_flags_to_memory(&mut config)?;
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    let workers = Workers::start(config.threads.map_or(cores, usize::from))?;
    fit_connections_to_descriptors(&mut config, &workers);
    Ok(Arc::new(Node::new(config, clock, workers)?))
}

impl Server {
    pub async fn bind(node: Arc<Node>) -> Result<Self> {
        failover::look_before_take_over(&node).await?;
        let acquired = acquire(&node).await?;
        // Before any call is taken, since one may ask whether the cache has moved.
        if let Origin::Directory(directory) = &acquired.origin
            && let Some(moved) = directory.read_move(MoveFile::MovedTo).context(
                "cannot read moved-to, which says where the cache has gone; empty the directory to \
                 start afresh",
            )?
        {
            ensure!(
                node.membership.is_none(),
                "the cache has moved away from this directory; empty it to join a cluster"
            );
            let moved_in = directory.read_move(MoveFile::MovedIn).ok().flatten();
            check_moved_out(&node, moved_in, &moved).await?;
            info!(to = moved.address, "the cache has moved; forwarding all calls");
            node.role.forward_to(Successor::on_another_machine(moved, &node.config)?);
        }
        Ok(Self { address: acquired.listeners.grpc.address.clone(), node, acquired })
    }

    /// Serves until the node's `shutdown` is cancelled, or a new process has taken over. An error
    /// means that the start or the final snapshot failed.
    pub async fn run(self) -> Result<()> {
        let Self { node, address, acquired: Acquired { origin, listeners, control } } = self;
        let (health, listeners) = (Statuses::default(), Arc::new(listeners));
        let is_ready = !matches!(**node.role.get(), Role::Loading);
        health.set(is_ready, is_ready).await;
        let failover = Failover::new(&node, is_ready);
        if failover.is_some() {
            health.set_primary(false).await;
        }
        let router = Router::new(node.clone(), failover.clone(), health.clone())?;
        let (access, admission) = (node.access.clone(), node.admission.clone());
        let endpoint = Endpoint::new(router, access, admission, node.config.load.clone());
        let accepting = accept((&node, &failover), health.clone(), &endpoint, &listeners);
        let taken_over = AbortOnDropHandle::new(tokio::spawn({
            let node = node.clone();
            async move { await_successor(&node, control, &listeners).await }
        }));

        let has_taken_over = matches!(origin, Origin::Predecessor(_));
        let join = async |saved| {
            let (Some(failover), address) = (failover.clone(), address.clone()) else {
                return Ok(());
            };
            spawn_blocking(move || failover::start(&failover, saved, &address)).await?
        };
        // Only a forwarder holds the directory here. Otherwise the store does.
        let held = match origin {
            Origin::Predecessor(forwarded) => {
                endpoint.serve_predecessor(forwarded, &node.workers);
                // Calls wait for this. If it fails, the cache must still be saved.
                if let (Err(error), Some(failover)) = (join(Saved::default()).await, &failover) {
                    failover.fail(format!("{error:#}"));
                }
                let (catalog, settling) = (node.catalog()?, node.catalog()?);
                info!(entries = catalog.entries(), "took over from the old process");
                spawn_blocking(move || settle_all_in(&settling));
                let creating = node.clone();
                spawn_blocking(move || create_after_take_over(&creating, &catalog)).await?;
                None
            }
            Origin::Directory(directory) if is_ready => Some(directory),
            Origin::Directory(directory) => {
                let (restoring, address) = (node.clone(), address.clone());
                let restored = spawn_blocking(move || restore(&restoring, *directory, &address));
                let restored = node.shutdown.run_until_cancelled(restored).await;
                // A shutdown makes a move fail, and that is no error.
                match restored.filter(|_| !node.shutdown.is_cancelled()) {
                    Some(restored) => join(restored??).await?,
                    None if node.role.stop_loading() => {
                        info!("stopped before serving; nothing to save");
                        return Ok(());
                    }
                    None => {}
                }
                if failover.is_none() {
                    health.set(true, true).await;
                }
                None
            }
        };
        let catalog = node.catalog().ok();
        if let Some(catalog) = &catalog {
            catalog.stores().iter().for_each(|store| announce::limits(store, &node.config));
            announce::tokens_without_cache(catalog, &node.config.access);
        }
        systemd::ready();
        let follow =
            |it: &Arc<Failover>| follow_health(it.clone(), health.clone(), address.clone());
        let _following =
            failover.as_ref().map(|it| AbortOnDropHandle::new(tokio::spawn(follow(it))));
        if held.is_some() {
            info!(%address, "forwarding");
        } else if failover.is_none() {
            info!(%address, "serving");
        }
        catalog.iter().for_each(|catalog| maintenance::start(&node, catalog, has_taken_over));

        let (saved, patience) = if taken_over.await? {
            endpoint.expect_late_calls();
            (Ok(()), node.config.drain_after_take_over())
        } else {
            health.set(false, false).await;
            let saved = stop(&node, failover.as_ref()).await;
            // The calls of a node that leaves its cluster still succeed, as after a take-over.
            if node.try_route(None).is_some_and(|it| {
                it.is_ok_and(|it| it.successor.is_some_and(|it| it.primary.is_some()))
            }) {
                endpoint.expect_late_calls();
                (saved, node.config.drain_after_take_over())
            } else {
                (saved, node.config.drain_at_stop())
            }
        };
        accepting.abort();
        let _ = accepting.await;
        // The sockets are closed by now, so a server that gets the directory can bind them.
        drop(held);
        catalog.iter().for_each(|catalog| catalog.release());
        drain(&node, &endpoint, patience).await;
        saved.context("the final snapshot failed")?;
        if let Some(cause) = failover.as_ref().and_then(|failover| failover.failure.get()) {
            bail!("{cause}");
        }
        info!("stopped");
        Ok(())
    }
}

/// The sockets are closed once this and all other holders of `listeners` are gone.
fn accept(
    (node, failover): (&Arc<Node>, &Option<Arc<Failover>>),
    health: Statuses,
    endpoint: &Arc<Endpoint<Router>>,
    listeners: &Arc<Listeners>,
) -> AbortOnDropHandle<()> {
    tokio::spawn(maintenance::end_stalled_streams(node.clone()));
    info!(address = %listeners.grpc.address, tls = node.access.has_tls(), "listening");
    listeners.metrics.iter().for_each(|it| info!(address = %it.address, "metrics are on"));
    let (node, endpoint, listeners) = (node.clone(), endpoint.clone(), listeners.clone());
    let failover = failover.clone();
    AbortOnDropHandle::new(tokio::spawn(async move {
        let calls = endpoint.accept_all(&listeners.grpc, node.workers.clone());
        let Some(listener) = &listeners.metrics else { return calls.await };
        let render = move || node.render_metrics(failover.as_deref().map(failover::figures));
        tokio::join!(calls, metrics::serve(listener, render, move || health.is_ready()));
    }))
}

/// Calls are served during all but the end of it.
async fn stop(node: &Node, failover: Option<&Arc<Failover>>) -> Result<()> {
    systemd::stopping();
    info!("shutting down");
    if let Some(failover) = failover {
        failover::leave(failover).await;
    }
    // A move that is under way gives up, or finishes.
    let Some(catalog) = node.role.begin_stop().await else { return Ok(()) };
    let membership = node.membership.clone();
    let save = move || {
        catalog.stop()?;
        if let Some(Err(error)) = membership.map(|it| mark_stopped_whole(&it, &catalog)) {
            warn!(%error, "cannot mark the files as whole; the next start may wait for another node");
        }
        Ok(())
    };
    spawn_blocking(save).await?
}

async fn drain(node: &Node, endpoint: &Endpoint<Router>, patience: Duration) {
    node.role.end_stop();
    endpoint.drain();
    if timeout(patience, endpoint.drained()).await.is_err() {
        info!(connections = endpoint.close_all(), "dropping connections at the drain deadline");
        let _ = timeout(LAST_WORD, endpoint.drained()).await;
    }
}

/// A cluster's node serves for as long as it can get a call answered.
async fn follow_health(failover: Arc<Failover>, health: Statuses, address: Address) {
    let (mut changes, mut was_serving) = (failover.health.subscribe(), false);
    loop {
        let now = *changes.borrow_and_update();
        health.set_primary(now.is_primary).await;
        if !failover.node.shutdown.is_cancelled() {
            health.set(now.can_answer, now.is_ready).await;
            if !std::mem::replace(&mut was_serving, now.can_answer) && now.can_answer {
                info!(%address, "serving");
            }
        }
        let Ok(()) = changes.changed().await else { return };
    }
}
