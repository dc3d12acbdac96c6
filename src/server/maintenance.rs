//! What the server does on a timer.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};
use tracing::warn;

use super::net::STALL_TICK;
use super::process::announce;
use super::role::Node;
use crate::memory::resident;
use crate::store::{Store, check_files};

const TICK: Duration = Duration::from_millis(250);
/// A large journal stays large while saves fail, so they are retried only this often.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// All that needs a store. Each task ends when that is closed.
pub(super) fn start(node: &Arc<Node>, has_taken_over: bool) {
    // A take-over inherits unsaved changes, and one after another must not put their save off.
    let saved_at = node
        .store()
        .ok()
        .and_then(|store| store.files.snapshots.status().last.as_ref()?.created_at);
    let age = saved_at.and_then(|time| time.elapsed().ok()).unwrap_or(Duration::MAX);
    let unsaved_for = if has_taken_over { age } else { Duration::ZERO };
    if node.config.directory().is_some() {
        tokio::spawn(save_periodically(node.clone(), unsaved_for));
        tokio::spawn(sync_journal(node.clone()));
        tokio::spawn(watch_files(node.clone()));
    }
    tokio::spawn(tick_dataset(node.clone()));
    tokio::spawn(tell_which_limit_evicts(node.clone()));
    tokio::spawn(release_idle_memory(node.clone()));
}

/// Saves on the interval if anything changed, and whenever the journal has grown large.
async fn save_periodically(node: Arc<Node>, unsaved_for: Duration) {
    let interval = node.config.durability.snapshot_interval;
    let tick = if interval.is_zero() { TICK } else { interval.min(TICK) };
    let (mut last, mut due) = (Instant::now(), interval.saturating_sub(unsaved_for));
    while let Some(store) = next_tick(&node, tick).await {
        let is_large = store.files.journal_is_large();
        if is_large || !interval.is_zero() && last.elapsed() >= due {
            (last, due) = (Instant::now(), interval);
            // The store logs and counts a failure.
            let save = node.blocking(move |store| {
                (is_large || store.files.have_unsaved_changes()).then(|| store.save()).transpose()
            });
            if save.await.is_err() && is_large {
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

/// Bounds what a loss of power costs under `--journal write`.
async fn sync_journal(node: Arc<Node>) {
    while let Some(store) = next_tick(&node, TICK).await {
        if store.files.journal.sync_is_due()
            && let Ok(Err(error)) = node.blocking(|store| Ok(store.files.journal.sync())).await
        {
            warn!(%error, "a sync in the background failed");
        }
    }
}

/// Writes check for themselves. This is for a server that has no journal, or no writes.
async fn watch_files(node: Arc<Node>) {
    while next_tick(&node, 4 * TICK).await.is_some() {
        if node.blocking(|store| check_files(&store.files)).await.is_err() {
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// From before the restore until after the drain, as there are streams.
pub(super) async fn end_stalled_streams(node: Arc<Node>) {
    loop {
        sleep(STALL_TICK).await;
        node.admission.bytes.tick();
    }
}

async fn tick_dataset(node: Arc<Node>) {
    while let Some(store) = next_tick(&node, 4 * TICK).await {
        store.dataset().tick();
    }
}

/// When evictions begin, and whenever another limit comes to cause them.
async fn tell_which_limit_evicts(node: Arc<Node>) {
    const QUIET_TIME: Duration = Duration::from_secs(60);
    let (mut told, mut evictions) = (None, 0);
    while let Some(store) = next_tick(&node, 4 * TICK).await {
        let dataset = store.dataset();
        let ((limit, _), now) = (dataset.fullness(), dataset.stats().counters.evictions);
        if std::mem::replace(&mut evictions, now) < now && told.replace(limit) != Some(limit) {
            announce::evicting(&dataset, limit);
            drop(dataset);
            sleep(QUIET_TIME).await;
        }
    }
}

/// Gives memory back when much more is resident than the entries account for: after mass expiry, or
/// when the traffic moves to values of another size.
async fn release_idle_memory(node: Arc<Node>) {
    const TOLERATED_BYTES: u64 = 32 << 20;
    // What the last attempt could not free, so that it is not tried again and again.
    let mut unfreeable = 0;
    while let Some(store) = next_tick(&node, TICK).await {
        // A copy keeps memory for a while, and looking for free pages would only hold callers up.
        if node.turn.available_permits() == 0 {
            continue;
        }
        let excess = async || {
            let resident = tokio::task::spawn_blocking(resident).await;
            resident
                .ok()
                .flatten()
                .unwrap_or_default()
                .total
                .saturating_sub(store.dataset().used_bytes())
        };
        let now = excess().await;
        unfreeable = now.min(unfreeable);
        if now - unfreeable > TOLERATED_BYTES.max(store.dataset().used_bytes() / 16) {
            node.workers.release_memory().await;
            unfreeable = excess().await;
        }
    }
}

/// `None` once there is no store, or it is closed.
async fn next_tick(node: &Node, tick: Duration) -> Option<&Arc<Store>> {
    sleep(tick).await;
    node.store().ok().filter(|store| !store.is_closed())
}
