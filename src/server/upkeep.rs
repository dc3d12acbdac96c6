//! What the server does on a timer.

use std::sync::Arc;
use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::node::Node;

const TICK: Duration = Duration::from_millis(250);
/// A large journal stays large while saves fail, so they are retried only this often.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Saves on the interval if anything changed, and whenever the journal has grown large.
pub(super) async fn save_periodically(node: Arc<Node>) {
    let interval = node.config.durability.snapshot_interval;
    let tick = if interval.is_zero() { TICK } else { interval.min(TICK) };
    let mut last = Instant::now();
    while let (Some(()), Ok(store)) =
        (node.shutdown.run_until_cancelled(sleep(tick)).await, node.store())
    {
        let is_large = store.journal_is_large();
        if is_large || !interval.is_zero() && last.elapsed() >= interval {
            last = Instant::now();
            // The store logs and counts a failure.
            let save = node.blocking(move |store| {
                (is_large || store.has_unsaved_changes()).then(|| store.save()).transpose()
            });
            if save.await.is_err() && is_large {
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}

pub(super) async fn tick_advisor(node: Arc<Node>) {
    while let (Some(()), Ok(store)) =
        (node.shutdown.run_until_cancelled(sleep(4 * TICK)).await, node.store())
    {
        let live = store.live();
        live.advisor.tick(&**live);
    }
}
