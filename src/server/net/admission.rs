//! The limits on load.

use std::sync::Arc;

use tonic::Status;

use super::budget::Budget;
use super::in_flight::InFlight;
use crate::server::config::LoadLimits;

pub(crate) struct Admission {
    pub connections: Arc<Budget>,
    pub streams: Arc<Budget>,
    /// Health and reflection need no token, so they must not use up what the others need.
    pub public_streams: Arc<Budget>,
    pub watchers: Arc<Budget>,
    pub listings: Arc<Budget>,
    pub bytes: Arc<InFlight>,
}

impl Admission {
    pub fn new(limits: &LoadLimits) -> Self {
        Self {
            connections: Budget::new("connections", limits.max_connections),
            streams: Budget::new("streams", limits.max_streams),
            public_streams: Budget::new("streams", limits.max_streams),
            watchers: Budget::new("watchers", limits.max_watchers),
            listings: Budget::new("listings", limits.max_listings),
            bytes: InFlight::new(
                limits.max_bytes_in_flight,
                limits.process_memory,
                limits.stall_timeout,
            ),
        }
    }

    /// Gets that wait for a lease must leave streams for the put that they are waiting for.
    pub fn check_may_wait(&self) -> Result<(), Status> {
        let (used, limit) = (self.streams.used(), self.streams.limit);
        if used > limit / 2 {
            return Err(Status::resource_exhausted(format!(
                "wait: gets wait only while at most half of --max-streams are in use, and {used} of \
                 {limit} are; ask again shortly"
            )));
        }
        Ok(())
    }

    pub fn all(&self) -> [&Budget; 5] {
        [&self.connections, &self.streams, &self.watchers, &self.listings, &self.bytes.budget]
    }
}
