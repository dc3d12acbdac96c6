//! What the server does on a timer. One task does a chore for all the caches, so that an idle cache
//! costs no thread, and slow work on one runs apart, so that it holds up no other.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::task::{JoinHandle, spawn_blocking};
use tokio::time::{Instant, sleep};
use tracing::warn;

use super::net::{STALL_TICK, end_stalled};
use super::process::announce;
use super::role::{Node, Role};
use crate::cache_name::CacheName;
use crate::memory::resident;
use crate::store::{Catalog, Limit, Store, check_files, files_need_check};

const TICK: Duration = Duration::from_millis(250);
/// A large journal stays large while saves fail, so they are retried only this often.
const RETRY_PAUSE: Duration = Duration::from_secs(5);
/// The caches' saves fall due together, and each takes a thread.
const SAVES_AT_ONCE: usize = 4;

/// Starts the caches' timers. Each ends when they are closed.
pub(super) fn start(node: &Arc<Node>, catalog: &Arc<Catalog>, has_taken_over: bool) {
    if node.config.directory().is_some() {
        let interval = node.config.durability.snapshot_interval;
        tokio::spawn(save_periodically(Stores::of(catalog), interval, has_taken_over));
        tokio::spawn(sync_journals(Stores::of(catalog)));
        tokio::spawn(watch_files(Stores::of(catalog)));
    }
    tokio::spawn(tick_datasets(node.clone(), Stores::of(catalog)));
    tokio::spawn(release_idle_memory(node.clone(), catalog.clone()));
}

/// The open stores, each with what a chore remembers of it.
struct Stores<T> {
    catalog: Arc<Catalog>,
    states: BTreeMap<CacheName, (Arc<Store>, T)>,
}

impl<T: Default> Stores<T> {
    fn of(catalog: &Arc<Catalog>) -> Self {
        Self { catalog: catalog.clone(), states: BTreeMap::new() }
    }

    /// False once all are closed.
    async fn tick(&mut self, tick: Duration) -> bool {
        sleep(tick).await;
        self.states.retain(|_, (store, _)| !store.is_closed());
        for store in self.catalog.stores().into_iter().filter(|store| !store.is_closed()) {
            self.states.entry(store.name().clone()).or_insert_with(|| (store, T::default()));
        }
        !self.states.is_empty()
    }

    fn iter(&mut self) -> impl Iterator<Item = (&Arc<Store>, &mut T)> {
        self.states.values_mut().map(|(store, state)| (&*store, state))
    }
}

/// Slow work on one store, which is not begun again while it runs.
#[derive(Default)]
struct Job(Option<JoinHandle<()>>);

impl Job {
    fn is_idle(&self) -> bool {
        self.0.as_ref().is_none_or(JoinHandle::is_finished)
    }

    fn start(&mut self, work: impl Future<Output = ()> + Send + 'static) {
        self.0 = Some(tokio::spawn(work));
    }
}

/// Saves on the interval if anything changed, and whenever the journal has grown large.
async fn save_periodically(
    mut stores: Stores<(Job, Option<(Instant, Duration)>)>,
    interval: Duration,
    has_taken_over: bool,
) {
    let tick = if interval.is_zero() { TICK } else { interval.min(TICK) };
    let turns = Arc::new(Semaphore::new(SAVES_AT_ONCE));
    // A take-over inherits unsaved changes, and one after another must not put their save off.
    let first_wait = |store: &Store| {
        let saved_at = store.files.snapshots.status().last.as_ref().and_then(|it| it.created_at);
        let age = saved_at.and_then(|time| time.elapsed().ok()).unwrap_or(Duration::MAX);
        interval.saturating_sub(if has_taken_over { age.max(tick) } else { tick })
    };
    while stores.tick(tick).await {
        for (store, (job, timer)) in stores.iter().filter(|(_, (job, _))| job.is_idle()) {
            let (last, wait) = timer.get_or_insert_with(|| (Instant::now(), first_wait(store)));
            let is_large = store.files.journal_is_large();
            let is_due = is_large || !interval.is_zero() && last.elapsed() >= *wait;
            let Some(has_changed) = is_due.then(|| store.files.have_unsaved_changes()).flatten()
            else {
                continue;
            };
            (*last, *wait) = (Instant::now(), interval);
            if is_large || has_changed {
                job.start(save(store.clone(), turns.clone(), is_large));
            }
        }
    }
}

async fn save(store: Arc<Store>, turns: Arc<Semaphore>, is_large: bool) {
    let turn = turns.acquire().await;
    // The store logs and counts a failure.
    let has_failed = spawn_blocking(move || store.save().is_err()).await.unwrap_or(true);
    drop(turn);
    if has_failed && is_large {
        sleep(RETRY_PAUSE).await;
    }
}

/// Bounds what a loss of power costs under `--journal write`. The next write mends a failure.
async fn sync_journals(mut stores: Stores<Job>) {
    while stores.tick(TICK).await {
        for (store, job) in stores.iter() {
            if job.is_idle() && store.files.journal.sync_is_due() {
                let store = store.clone();
                job.0 = Some(spawn_blocking(move || {
                    if let Err(error) = store.files.journal.sync() {
                        let _in_log = store.options().span.enter();
                        warn!(error = error.to_string(), "a sync in the background failed");
                    }
                }));
            }
        }
    }
}

/// Writes check for themselves. This is for a cache that has no journal, or no writes.
async fn watch_files(mut stores: Stores<Job>) {
    while stores.tick(4 * TICK).await {
        let idle = stores.iter().filter(|(_, job)| job.is_idle());
        let mut found: Vec<_> = idle.map(|(store, _)| store.clone()).collect();
        let look = move || {
            found.retain(|store| files_need_check(&store.files));
            found
        };
        for store in spawn_blocking(look).await.unwrap_or_default() {
            let Some((_, job)) = stores.states.get_mut(store.name()) else { continue };
            job.start(async move {
                if !matches!(spawn_blocking(move || check_files(&store.files)).await, Ok(Ok(()))) {
                    sleep(RETRY_PAUSE).await;
                }
            });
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

/// What the log has been told of a cache's evictions.
#[derive(Default)]
struct Told {
    limit: Option<Limit>,
    evictions: u64,
    quiet_until: Option<Instant>,
}

/// Also tells the log when evictions begin, and whenever another limit comes to cause them.
async fn tick_datasets(node: Arc<Node>, mut stores: Stores<Told>) {
    const QUIET_TIME: Duration = Duration::from_secs(60);
    while stores.tick(4 * TICK).await {
        let named = stores.states.len() as u64 - 1;
        node.admission.connections.set_limit(node.config.load.connection_limit(named));
        for (store, told) in stores.iter() {
            let dataset = store.dataset();
            dataset.tick();
            store.watchers().tick();
            let ((limit, _), count) = (dataset.fullness(), dataset.stats().counters.evictions);
            if told.quiet_until.is_none_or(|until| Instant::now() >= until)
                && std::mem::replace(&mut told.evictions, count) < count
                && told.limit.replace(limit) != Some(limit)
            {
                store.options().span.in_scope(|| announce::evicting(&dataset, limit));
                told.quiet_until = Some(Instant::now() + QUIET_TIME);
            }
        }
    }
}

/// Gives memory back when much more is resident than the entries account for: after mass expiry, or
/// when the traffic moves to values of another size. After a move, it frees the entries.
async fn release_idle_memory(node: Arc<Node>, catalog: Arc<Catalog>) {
    const TOLERATED_BYTES: u64 = 32 << 20;
    // What the last attempt could not free, so that it is not tried again and again.
    let (mut unfreeable, mut stores) = (0, Stores::<()>::of(&catalog));
    let used_bytes = || catalog.stores().iter().map(|it| it.dataset().used_bytes()).sum::<u64>();
    while stores.tick(TICK).await {
        // A copy keeps memory for a while, and looking for free pages would only hold callers up.
        if !matches!(**node.role.get(), Role::Serving(_)) {
            continue;
        }
        let excess = async || {
            let resident = spawn_blocking(resident).await.ok().flatten().unwrap_or_default();
            resident.total.saturating_sub(used_bytes())
        };
        let now = excess().await;
        unfreeable = now.min(unfreeable);
        if now - unfreeable > TOLERATED_BYTES.max(used_bytes() / 16) {
            node.workers.release_memory().await;
            unfreeable = excess().await;
        }
    }
    // A server whose caches have moved may go on forwarding for weeks.
    if node.successor().is_some_and(|successor| successor.moved.is_some()) {
        let _ = spawn_blocking(move || catalog.stores().iter().for_each(|it| it.discard())).await;
        node.workers.release_memory().await;
    }
}
