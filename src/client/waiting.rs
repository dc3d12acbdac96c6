//! A get that waits while another caller loads its key.

use std::time::Duration;

use tokio::sync::Semaphore;
use tokio::time::{Instant, sleep, timeout_at};

use super::backoff;
use super::error::Error;
use super::handle::Client;
use super::leases::Lease;
use super::types::Value;
use super::unary::Method;
use super::waiters::{Cause, News};
use crate::rpc::{duration_to_proto, proto};

/// A longer wait is made of several, so that a server that has gone silent is noticed.
const LONGEST_WAIT: Duration = Duration::from_secs(5);
/// A wait asks for a lease this short, and renews it at once. The server may grant it just as the
/// caller is cancelled, and then nobody knows the token that would release it.
const FIRST_LEASE: Duration = Duration::from_millis(200);
/// On a slow link or a busy event loop, that lease is this many round trips instead.
const FIRST_LEASE_ROUND_TRIPS: u32 = 4;

/// What the steps of one wait share.
struct Steps {
    until: Instant,
    polls: u32,
    /// `None` once a renewal has come too late. The wait then asks for the whole lease.
    first_lease: Option<Duration>,
}

/// What a waiting caller takes from the other callers of its client.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Sharing {
    Nothing,
    Values,
    ValuesAndFailures,
}

pub(super) enum Waited {
    Replied(proto::GetResponse),
    Loaded(Value),
    Failed(Cause),
}

fn is_loading(reply: &proto::GetResponse) -> bool {
    reply.loading && !reply.found
}

impl Client {
    /// Repeats `request` until it hits, gets its lease, or `wait` is over.
    pub(super) async fn get_waiting(
        &self,
        request: proto::GetRequest,
        wait: Duration,
        sharing: Sharing,
    ) -> Result<Waited, Error> {
        let started = Instant::now();
        let reply = self.get_now(request.clone()).await?;
        if !is_loading(&reply) || wait.is_zero() {
            return Ok(Waited::Replied(reply));
        }
        Box::pin(self.wait_for_load(&request, started, Instant::now() + wait, sharing)).await
    }

    async fn wait_for_load(
        &self,
        request: &proto::GetRequest,
        started: Instant,
        until: Instant,
        sharing: Sharing,
    ) -> Result<Waited, Error> {
        let is_wanted = |news: &News| match news {
            News::Changed => true,
            // For a later call, the key may have been invalidated in between.
            News::Loaded { valid_at, .. } => sharing >= Sharing::Values && started <= *valid_at,
            News::Failed(_) => sharing == Sharing::ValuesAndFailures,
        };
        let mut waiter = self.waiters().join(&request.key);
        let short = FIRST_LEASE.max(FIRST_LEASE_ROUND_TRIPS * started.elapsed());
        let whole = request.lease.and_then(|lease| Duration::try_from(lease).ok());
        let first_lease = whole.map(|whole| whole.min(short));
        let (turn, mut steps) = (waiter.turn.clone(), Steps { until, polls: 0, first_lease });
        loop {
            let waited = tokio::select! {
                biased;
                news = waiter.hear(is_wanted) => match news {
                    News::Changed => None,
                    News::Loaded { value, .. } => return Ok(Waited::Loaded(value)),
                    News::Failed(cause) => return Ok(Waited::Failed(cause)),
                },
                waited = self.wait_in_turn(request, &turn, &mut steps) => waited?,
            };
            let reply = match waited {
                Some(reply) => reply,
                None => self.get_now(request.clone()).await?,
            };
            if !is_loading(&reply) || Instant::now() >= until {
                return Ok(Waited::Replied(reply));
            }
        }
    }

    /// One step of a wait. `None` if it is time to ask again.
    async fn wait_in_turn(
        &self,
        request: &proto::GetRequest,
        turn: &Semaphore,
        steps: &mut Steps,
    ) -> Result<Option<proto::GetResponse>, Error> {
        let until = steps.until.min(Instant::now() + LONGEST_WAIT);
        let Ok(_turn) = timeout_at(until, turn.acquire()).await else { return Ok(None) };
        let waited = self.wait_on_server(request, steps.first_lease, until).await;
        if waited.as_ref().map_or(true, |reply| reply.as_ref().is_some_and(|it| it.found)) {
            self.waiters().tell(&request.key, News::Changed);
        }
        let Some(reply) = waited? else {
            steps.polls += 1;
            sleep(backoff::pause(steps.polls).min(until - Instant::now())).await;
            return Ok(None);
        };
        if reply.lease_token == 0 {
            return Ok(Some(reply));
        }
        let lease = Lease::new(self, &request.key, reply.lease_token);
        let stands = self.renew(&request.key, reply.lease_token, request.lease).await?;
        lease.keep();
        steps.first_lease = None;
        Ok(stands.then_some(reply))
    }

    /// `None` if the client or the server has no stream to spare for the wait.
    async fn wait_on_server(
        &self,
        request: &proto::GetRequest,
        first_lease: Option<Duration>,
        until: Instant,
    ) -> Result<Option<proto::GetResponse>, Error> {
        let Ok(_stream) = self.waiting_gets().try_acquire() else { return Ok(None) };
        let lane = self.lane(&request.key);
        let request = || proto::GetRequest {
            lease: first_lease.map(duration_to_proto).or(request.lease),
            // A second try waits only for what is left.
            wait: Some(duration_to_proto(until - Instant::now())),
            ..request.clone()
        };
        match self.unary(Method::GET, lane, until, request).await {
            Err(error) if error.is_overload() => Ok(None),
            reply => reply.map(Some),
        }
    }
}
