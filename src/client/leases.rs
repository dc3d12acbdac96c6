//! Gets that extend a TTL or ask for a lease, and the calls on a lease.

use std::time::Duration;

use tokio::time::{Instant, sleep};

use super::backoff;
use super::error::{Error, unexpected_reply};
use super::handle::Client;
use super::types::Entry;
use super::unary::Method;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::{MAX_TIMEOUT, duration_to_proto, proto};

/// A longer wait is made of several, so that a server that has gone silent is noticed.
const LONGEST_WAIT: Duration = Duration::from_secs(5);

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
        let request = proto::GetRequest {
            key: key.into(),
            extend_ttl: options.extend_ttl.map(duration_to_proto),
            lease: options.lease.map(duration_to_proto),
            refresh_before: options.refresh_before.map(duration_to_proto),
            ..Default::default()
        };
        let mut reply = self.get_now(request.clone()).await?;
        let (until, mut polls) = (Instant::now() + options.wait, 0);
        while reply.loading && !reply.found && Instant::now() < until {
            reply = match self.wait_on_server(&request, until).await? {
                Some(reply) => reply,
                None => {
                    polls += 1;
                    sleep(backoff::pause(polls).min(until - Instant::now())).await;
                    self.get_now(request.clone()).await?
                }
            };
        }
        Ok(GetOutcome {
            entry: reply.entry.map(Entry::from_proto),
            lease_token: Some(reply.lease_token).filter(|&token| token != 0),
            loading: reply.loading,
        })
    }

    /// Makes a lease last for `time` from now. Returns whether it still stood.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn renew_lease(
        &self,
        key: impl Into<String>,
        token: u64,
        time: Duration,
    ) -> Result<bool, Error> {
        let lease = Some(duration_to_proto(time));
        let request = proto::RenewLeaseRequest { key: key.into(), lease_token: token, lease };
        match self.call(self.slot_of(&request.key), Operation::RenewLease(request)).await? {
            Reply::RenewLease(reply) => Ok(reply.renewed),
            _ => Err(unexpected_reply()),
        }
    }

    /// Gives a lease up, so that a waiting caller gets one. Returns whether it still stood.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn release_lease(&self, key: impl Into<String>, token: u64) -> Result<bool, Error> {
        let request = proto::ReleaseLeaseRequest { key: key.into(), lease_token: token };
        match self.call(self.slot_of(&request.key), Operation::ReleaseLease(request)).await? {
            Reply::ReleaseLease(reply) => Ok(reply.released),
            _ => Err(unexpected_reply()),
        }
    }

    /// `None` if the client or the server has no stream to spare for the wait.
    async fn wait_on_server(
        &self,
        request: &proto::GetRequest,
        until: Instant,
    ) -> Result<Option<proto::GetResponse>, Error> {
        let Ok(_stream) = self.waiting_gets().try_acquire() else { return Ok(None) };
        let (slot, until) = (self.slot_of(&request.key), until.min(Instant::now() + LONGEST_WAIT));
        // A second try waits only for what is left.
        let request = || proto::GetRequest {
            wait: Some(duration_to_proto(until - Instant::now())),
            ..request.clone()
        };
        match self.unary(Method::GET, slot, until + self.timeout(), request).await {
            Err(error) if error.is_overload() => Ok(None),
            reply => reply.map(Some),
        }
    }
}
