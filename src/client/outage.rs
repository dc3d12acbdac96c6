//! How long a client's streams have been failing to open, over all its slots.

use std::time::Duration;

use tokio::time::Instant;

use super::mutex::Mutex;

/// Failures that are further apart belong to different outages.
const MEMORY: Duration = Duration::from_secs(60);

/// When it began, and the latest failure.
#[derive(Default)]
pub(super) struct Outage(Mutex<Option<(Instant, Instant)>>);

impl Outage {
    /// Records a failed attempt that began to wait at `since`.
    pub fn note_failure(&self, since: Instant) {
        let mut outage = self.0.lock();
        let began = outage.filter(|(_, latest)| latest.elapsed() < MEMORY).map(|(began, _)| began);
        *outage = Some((began.unwrap_or(since), Instant::now()));
    }

    pub fn end(&self) {
        *self.0.lock() = None;
    }

    /// From the outage's start to its latest failure.
    pub fn length(&self) -> Duration {
        let outage = self.0.lock().filter(|(_, latest)| latest.elapsed() < MEMORY);
        outage.map(|(began, latest)| latest - began).unwrap_or_default()
    }
}
