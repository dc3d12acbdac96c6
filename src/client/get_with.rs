//! Gets that extend a TTL, ask for a lease or wait for another caller's load.

use std::time::Duration;

use super::error::{Error, unexpected_reply};
use super::handle::Client;
use super::types::Entry;
use super::waiting::{Sharing, Waited};
use crate::rpc::{MAX_TIMEOUT, duration_to_proto, proto};

/// Sliding expiry and leases for [`Client::get_with`].
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct GetOptions {
    extend_ttl: Option<Duration>,
    lease: Option<Duration>,
    refresh_before: Option<Duration>,
    wait: Duration,
}

impl GetOptions {
    /// On a hit, leave the entry at least `ttl` to live. After a server crash, the key has the
    /// expiry of its last write or of the last snapshot.
    pub fn extend_ttl(self, ttl: Duration) -> Self {
        Self { extend_ttl: Some(ttl), ..self }
    }

    /// On a miss, ask for the right to fill the key, for `time`. Only one caller has it at once, and
    /// a write to the key voids it. [`Client::get_or_load`] does all of this for you.
    pub fn lease(self, time: Duration) -> Self {
        Self { lease: Some(time), ..self }
    }

    /// Ask for the lease on a hit too, once the entry has less than `time` left.
    pub fn refresh_before(self, time: Duration) -> Self {
        Self { refresh_before: Some(time), ..self }
    }

    /// On a miss while another caller holds the lease, wait up to `time` for the value or the lease.
    /// The client's time-out comes on top.
    pub fn wait(self, time: Duration) -> Self {
        Self { wait: time.min(MAX_TIMEOUT), ..self }
    }

    pub(super) fn into_request(self, key: String) -> proto::GetRequest {
        proto::GetRequest {
            key,
            extend_ttl: self.extend_ttl.map(duration_to_proto),
            lease: self.lease.map(duration_to_proto),
            refresh_before: self.refresh_before.map(duration_to_proto),
            ..Default::default()
        }
    }
}

/// What [`Client::get_with`] found.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct GetOutcome {
    /// `None` is a miss.
    pub entry: Option<Entry>,
    /// The lease, if it was granted. Give it to [`PutOptions::if_lease`](super::PutOptions::if_lease).
    pub lease_token: Option<u64>,
    /// Whether another caller holds the lease that was asked for.
    pub loading: bool,
}

impl GetOutcome {
    pub(super) fn from_proto(reply: proto::GetResponse) -> Self {
        Self {
            entry: reply.entry.map(Entry::from_proto),
            lease_token: Some(reply.lease_token).filter(|&token| token != 0),
            loading: reply.loading,
        }
    }
}

impl Client {
    /// As [`get`](Self::get), with sliding expiry or a lease.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn get_with(
        &self,
        key: impl Into<String>,
        options: GetOptions,
    ) -> Result<GetOutcome, Error> {
        if options.lease.is_none() && !options.wait.is_zero() {
            return Err(Error::invalid("wait: set lease as well"));
        }
        let request = options.into_request(key.into());
        let mut call = self.observer().begin("get", Some(&request.key));
        let outcome = match self.get_waiting(request, options.wait, Sharing::Nothing).await {
            Ok(Waited::Replied(reply)) => {
                call.note_read(reply.found);
                Ok(GetOutcome::from_proto(reply))
            }
            Ok(_) => Err(unexpected_reply()),
            Err(error) => Err(error),
        };
        self.observer().end(call, outcome)
    }
}
