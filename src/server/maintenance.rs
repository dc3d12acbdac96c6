//! What the server does on a timer.

use std::sync::Arc;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::net::{STALL_TICK, end_stalled};
use super::process::announce;
use super::role::{Node, Role};
use crate::memory::resident;
use crate::store::{Store, check_files};

const TICK: Duration = Duration::from_millis(250);
/// A large journal stays large while saves fail, so they are retried only this often.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Starts a store's timers. Each ends when the store is closed.
pub(super) fn start(node: &Arc<Node>, store: &Arc<Store>, has_taken_over: bool) {
    // A take-over inherits unsaved changes, and one after another must not put their save off.
    let saved_at = store.files.snapshots.status().last.as_ref().and_then(|last| last.created_at);
    let age = saved_at.and_then(|time| time.elapsed().ok()).unwrap_or(Duration::MAX);
    let unsaved_for = if has_taken_over { age } else { Duration::ZERO };
    if node.config.directory().is_some() {
        let interval = node.config.durability.snapshot_interval;
        tokio::spawn(save_periodically(store.clone(), interval, unsaved_for));
        tokio::spawn(sync_journal(store.clone()));
        tokio::spawn(watch_files(store.clone()));
    }
    tokio::spawn(tick_dataset(store.clone()));
    tokio::spawn(release_idle_memory(node.clone(), store.clone()));
}

/// Saves on the interval if anything changed, and whenever the journal has grown large.
async fn save_periodically(store: Arc<Store>, interval: Duration, unsaved_for: Duration) {
    let tick = if interval.is_zero() { TICK } else { interval.min(TICK) };
    let (mut last, mut due) = (Instant::now(), interval.saturating_sub(unsaved_for));
    while let Some(store) = next_tick(&store, tick).await {
        let is_large = store.files.journal_is_large();
        if is_large || !interval.is_zero() && last.elapsed() >= due {
            (last, due) = (Instant::now(), interval);
            // The store logs and counts a failure.
            let fails =
                move || (is_large || store.files.have_unsaved_changes()) && store.save().is_err();
            if spawn_blocking(fails).await.unwrap_or(true) && is_large {
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

/// Bounds what a loss of power costs under `--journal write`. The next write mends a failure.
async fn sync_journal(store: Arc<Store>) {
    while let Some(store) = next_tick(&store, TICK).await {
        if store.files.journal.sync_is_due()
            && let Ok(Err(error)) = spawn_blocking(move || store.files.journal.sync()).await
        {
            warn!(error = error.to_string(), "a sync in the background failed");
        }
    }
}

/// Writes check for themselves. This is for a server that has no journal, or no writes.
async fn watch_files(store: Arc<Store>) {
    while let Some(store) = next_tick(&store, 4 * TICK).await {
        if !matches!(spawn_blocking(move || check_files(&store.files)).await, Ok(Ok(()))) {
            sleep(RETRY_PAUSE).await;
        }
    }
}

/// From before the restore until after the drain, as there are streams.
pub(super) async fn end_stalled_streams(node: Arc<Node>) {
    loop {
        sleep(STALL_TICK).await;
        end_stalled(&node.admission.bytes, node.config.load.stall_timeout);
    }
}

/// Also tells the log when evictions begin, and whenever another limit comes to cause them.
async fn tick_dataset(store: Arc<Store>) {
    const QUIET_TIME: Duration = Duration::from_secs(60);
    let (mut told, mut evictions, mut quiet_until) = (None, 0, Instant::now());
    while let Some(dataset) = next_tick(&store, 4 * TICK).await.map(|store| store.dataset()) {
        dataset.tick();
        let ((limit, _), count) = (dataset.fullness(), dataset.stats().counters.evictions);
        if Instant::now() >= quiet_until
            && std::mem::replace(&mut evictions, count) < count
            && told.replace(limit) != Some(limit)
        {
            announce::evicting(&dataset, limit);
            quiet_until = Instant::now() + QUIET_TIME;
        }
    }
}

/// Gives memory back when much more is resident than the entries account for: after mass expiry, or
/// when the traffic moves to values of another size. After a move, it frees the entries.
async fn release_idle_memory(node: Arc<Node>, store: Arc<Store>) {
    const TOLERATED_BYTES: u64 = 32 << 20;
    // What the last attempt could not free, so that it is not tried again and again.
    let mut unfreeable = 0;
    while let Some(store) = next_tick(&store, TICK).await {
        // A copy keeps memory for a while, and looking for free pages would only hold callers up.
        if !matches!(**node.role.get(), Role::Serving(_)) {
            continue;
        }
        let excess = async || {
            let resident = spawn_blocking(resident).await.ok().flatten().unwrap_or_default();
            resident.total.saturating_sub(store.dataset().used_bytes())
        };
        let now = excess().await;
        unfreeable = now.min(unfreeable);
        if now - unfreeable > TOLERATED_BYTES.max(store.dataset().used_bytes() / 16) {
            node.workers.release_memory().await;
            unfreeable = excess().await;
        }
    }
    // A server whose cache has moved may go on forwarding for weeks.
    if node.successor().is_some_and(|successor| successor.moved.is_some()) {
        let _ = spawn_blocking(move || store.discard()).await;
        node.workers.release_memory().await;
    }
}

/// `None` once the store is closed.
async fn next_tick(store: &Arc<Store>, tick: Duration) -> Option<Arc<Store>> {
    sleep(tick).await;
    (!store.is_closed()).then(|| store.clone())
}
