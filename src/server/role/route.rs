//! Where a call goes: to this node's cache, or to another server. In a cluster that can change at
//! any time, so a call may be held, and its answer may have to wait for the standby.

use std::future::pending;
use std::sync::Arc;
use std::time::Duration;

use futures_util::future::BoxFuture;
use tokio::task::yield_now;
use tokio::time::{Instant, sleep, timeout};
use tonic::{Code, Status};

use super::member::{Membership, Standing, Term};
use super::node::{Node, Target};
use super::state::Role;
use super::successor::Successor;
use crate::cluster::Need;
use crate::rpc::{STUCK_HEADER, UNAPPLIED_HEADER};
use crate::server::net::{REVOKED, SHORTEST_LIFE, Stream};
use crate::server::status::unavailable;
use crate::store::{Op, Outcomes, StoreError};

/// A call that has failed is sent the same way again only after this long.
pub(crate) const RETRY_PAUSE: Duration = Duration::from_millis(20);

/// Resolves, with the status to end it, when a stream must end.
pub(crate) type Interruption = BoxFuture<'static, Status>;

/// It has a target or a successor. With neither, the call has still to be aimed at a shard.
#[derive(Clone, Default)]
pub(crate) struct Route {
    pub target: Target,
    pub successor: Option<Arc<Successor>>,
}

impl Route {
    pub fn here(target: Target) -> Self {
        Self { target, successor: None }
    }

    pub fn to(successor: Arc<Successor>) -> Self {
        Self { target: Target::None, successor: Some(successor) }
    }

    #[inline]
    pub fn is_here(&self) -> bool {
        !matches!(self.target, Target::None)
    }

    #[inline]
    pub fn is_aimed(&self) -> bool {
        self.is_here() || self.successor.is_some()
    }
}

/// A call that runs on a cluster's primary, whose answer is not yet known to be safe.
pub(crate) struct Pending<'a> {
    membership: &'a Membership,
    term: Arc<Term>,
}

/// Finding the way.
impl Node {
    /// `name` is `None` for the default cache. Gives `None` if [`Self::route`] would have to wait.
    #[inline]
    pub fn try_route(&self, name: Option<&[u8]>) -> Option<Result<Route, Status>> {
        let (role, forward) = (self.role.get(), |to: &Arc<Successor>| Route::to(to.clone()));
        if let Some(successor) = role.successor() {
            return Some(Ok(forward(successor)));
        }
        let catalog = match role.loaded_catalog() {
            Ok(catalog) => catalog,
            Err(status) => return Some(Err(status)),
        };
        if let Some(membership) = &self.membership {
            match &**membership.standing() {
                Standing::Primary(_) => {}
                Standing::Forwarding(primary) => return Some(Ok(forward(primary))),
                Standing::Waiting => return None,
            }
        }
        let store = name.map(|name| catalog.find(name)).transpose().ok()?;
        Some(Ok(Route::here(store.map_or(Target::Default, Target::Named))))
    }

    /// An unaimed one, unless this node is a primary and has that cache.
    pub fn route_if_here(&self, name: Option<&[u8]>) -> Route {
        self.try_route(name).and_then(Result::ok).filter(Route::is_here).unwrap_or_default()
    }

    pub async fn route(&self, stream: &mut Stream, name: Option<&[u8]>) -> Result<Route, Status> {
        let patience = self.membership.as_ref().map_or(Duration::ZERO, |it| it.patience());
        let (until, mut is_missing) = (Instant::now() + patience, false);
        loop {
            if let Some(membership) = &self.membership {
                let can_go = |role: &Role| {
                    role.successor().is_some() || **membership.standing() != Standing::Waiting
                };
                let held = timeout(until - Instant::now(), self.role.wait_for(can_go));
                stream.wait(held).await?.map_err(|_| membership.refusal())?;
            }
            if let Some(route) = self.try_route(name) {
                return route;
            }
            let (Some(name), catalog) = (name, self.catalog()?) else { continue };
            if !is_missing {
                // A server that is taking over at this instant may have made it already.
                stream.wait(catalog.default.resumed()).await?;
                is_missing = true;
                continue;
            }
            // That there is no such cache is an answer like any other.
            match self.answer_when_safe(stream, || catalog.find(name)).await {
                Ok(found) => return Ok(Route::here(Target::Named(found?))),
                Err(status) if Instant::now() >= until || !is_unapplied(&status) => {
                    return Err(status);
                }
                Err(_) => stream.wait(sleep(RETRY_PAUSE)).await?,
            }
        }
    }

    /// For a call that went by `route` and ended with `status`. It gives that status back, or returns
    /// once the call may be aimed anew. `until` is `None` at first.
    pub async fn pause_for_retry(
        &self,
        stream: &mut Stream,
        route: &Route,
        (status, is_read): (Status, bool),
        until: &mut Option<Instant>,
    ) -> Result<(), Status> {
        let is_lost_read = is_read && status.code() == Code::Unavailable;
        if !is_unapplied(&status) && !is_lost_read || status.message() == REVOKED {
            return Err(status);
        }
        if let Some(successor) = self.successor() {
            let is_new = route.successor.as_ref().is_none_or(|it| !Arc::ptr_eq(it, &successor));
            return is_new.then_some(()).ok_or(status);
        }
        let Some(membership) = &self.membership else { return Err(status) };
        let has_closed = self.catalog()?.default.is_closed() && membership.term().is_some();
        if has_closed && route.is_here()
            || is_stuck(&status)
            || Instant::now() >= *until.get_or_insert_with(|| self.hold_until())
        {
            return Err(status);
        }
        // Aiming it anew waits for its slot.
        if route.is_here() && is_elsewhere(&status) {
            return stream.wait(yield_now()).await;
        }
        let (map, standing) = (membership.map().clone(), membership.standing().clone());
        let is_own = !route.is_aimed() || standing.leads(route);
        if !is_own {
            membership.doubt_record();
        }
        let has_changed = |_: &Role| {
            let is_same_map =
                membership.map().as_ref().map(Arc::as_ptr) == map.as_ref().map(Arc::as_ptr);
            !is_same_map || **membership.standing() != *standing || route.is_here() && !is_own
        };
        stream.wait(timeout(RETRY_PAUSE, self.role.wait_for(has_changed))).await.map(drop)
    }

    /// When a call that begins to wait now is given up.
    pub fn hold_until(&self) -> Instant {
        // With several shards, that this node's own is stuck says nothing of the others.
        let patience = |it: &Arc<Membership>| if self.is_split() { it.hold } else { it.patience() };
        Instant::now() + self.membership.as_ref().map_or(Duration::ZERO, patience)
    }

    /// For a stream that begins now. In a cluster it also ends once `is_outdated`.
    pub fn stream_interruption(
        &self,
        route: &Route,
        is_outdated: impl Fn(&Membership) -> bool + Send + Sync + 'static,
    ) -> Interruption {
        let (role, shutdown) = (self.role.clone(), self.shutdown.clone());
        let (is_forwarded, membership) = (route.successor.is_some(), self.membership.clone());
        let deleted = match &route.target {
            Target::Named(store) => Some((store.deleted(), membership.clone())),
            _ => None,
        };
        let of_role = async move {
            let must_end = |role: &Role| match role.successor() {
                _ if role.is_stopped() => true,
                // One that is forwarded has no need to end at a hand-over.
                Some(_) => !is_forwarded,
                None => membership.as_deref().is_some_and(&is_outdated),
            };
            role.wait_for(must_end).await;
            if is_forwarded && role.get().is_stopped() && !shutdown.is_cancelled() {
                // The client will open the stream again. Wait until even a new connection has been
                // told to go away, so that it does so on a connection to the new process.
                sleep(2 * SHORTEST_LIFE).await;
            }
            if shutdown.is_cancelled() && membership.is_none() {
                StoreError::Closed.into()
            } else {
                unavailable("another server has taken over; open the stream again")
            }
        };
        Box::pin(async {
            let deleted = async {
                let Some((deleted, membership)) = deleted else { return pending().await };
                deleted.await;
                match membership {
                    Some(membership) if !is_confirmed(&membership).await => membership.refusal(),
                    _ => StoreError::Deleted.into(),
                }
            };
            tokio::select! {
                biased;
                status = of_role => status,
                status = deleted => status,
            }
        })
    }
}

/// Answering only what no failover can undo.
impl Node {
    /// Call this before a call runs here. `None` outside a cluster. It waits while a standby may have
    /// taken over, so that a call which fails then has not been applied.
    pub async fn begin_call(
        &self,
        stream: &mut Stream,
        is_write: bool,
    ) -> Result<Option<Pending<'_>>, Status> {
        let Some(membership) = &self.membership else { return Ok(None) };
        let Standing::Primary(term) = (**membership.standing()).clone() else {
            return Err(membership.refusal());
        };
        let may_run = || term.allows(Need::Read(0)) && !(is_write && membership.log.is_full());
        if !may_run() {
            let patience = membership.patience();
            let in_turn = async {
                let _turn = if is_write { Some(term.writers.lock().await) } else { None };
                term.wait_until(patience, may_run).await
            };
            let may_run = stream.wait(timeout(patience, in_turn)).await? == Ok(true);
            stream.check_wanted()?;
            may_run.then_some(()).ok_or_else(|| membership.refusal())?;
        }
        Ok(Some(Pending { membership, term }))
    }

    /// For a `look` at the caches that changes nothing.
    async fn answer_when_safe<T>(
        &self,
        stream: &mut Stream,
        look: impl FnOnce() -> T,
    ) -> Result<T, Status> {
        let (pending, answer) = (self.begin_call(stream, false).await?, look());
        if let Some(pending) = pending {
            pending.confirm(stream, false).await?;
        }
        Ok(answer)
    }

    /// As [`Self::execute_here`]. In a cluster it returns only once the outcomes are safe to tell.
    #[inline]
    pub async fn execute(
        &self,
        stream: &mut Stream,
        target: &Target,
        ops: &mut Vec<Op>,
        found_bytes: Option<usize>,
    ) -> Result<Outcomes, Status> {
        if self.membership.is_none() {
            return self.execute_here(stream, target, ops, found_bytes).await;
        }
        Box::pin(async {
            let first_write = ops.iter().position(Op::is_write);
            let pending = self.begin_call(stream, first_write.is_some()).await?;
            let outcomes = self.execute_here(stream, target, ops, found_bytes).await;
            let Some(pending) = pending else { return outcomes };
            // The cache has been deleted, which the standby may not know yet.
            if outcomes.as_ref().is_err_and(|status| status.code() == Code::NotFound) {
                pending.confirm(stream, false).await?;
            }
            let outcomes = outcomes?;
            let has_written = first_write.is_some_and(|index| index < outcomes.len());
            if has_written || outcomes.iter().flatten().any(|outcome| outcome.is_unconfirmed) {
                pending.confirm(stream, has_written).await?;
            } else {
                pending.wait_for(stream, Need::Read(0)).await?;
            }
            Ok(outcomes)
        })
        .await
    }
}

impl Pending<'_> {
    /// For a call that has run, and may have seen any write.
    pub async fn confirm(&self, stream: &mut Stream, has_written: bool) -> Result<(), Status> {
        let batch = self.membership.log.last_write();
        self.wait_for(stream, if has_written { Need::Write(batch) } else { Need::Read(batch) })
            .await
    }

    async fn wait_for(&self, stream: &mut Stream, need: Need) -> Result<(), Status> {
        let (is_allowed, hold) = (|| self.term.allows(need), self.membership.hold);
        // If the stream's end cut this short, its status could say that nothing was applied.
        if is_allowed() || stream.finish(self.term.wait_until(hold, is_allowed)).await {
            return Ok(());
        }
        Err(match need {
            Need::Read(_) => self.membership.refusal(),
            Need::Write(_) => Status::unavailable(
                "the standby did not confirm the write, so it may or may not last through a failover",
            ),
        })
    }
}

impl Standing {
    pub fn leads(&self, route: &Route) -> bool {
        match (self, &route.successor) {
            (Self::Primary(_), None) => true,
            (Self::Forwarding(primary), Some(successor)) => Arc::ptr_eq(primary, successor),
            _ => false,
        }
    }
}

/// Waits until the standby has every change so far.
async fn is_confirmed(membership: &Membership) -> bool {
    let (Some(term), need) = (membership.term(), Need::Read(membership.log.last_write())) else {
        return false;
    };
    term.wait_until(membership.hold, || term.allows(need)).await
}

pub(crate) fn is_unapplied(status: &Status) -> bool {
    status.metadata().contains_key(UNAPPLIED_HEADER)
}

pub(crate) fn is_stuck(status: &Status) -> bool {
    status.metadata().contains_key(STUCK_HEADER)
}

/// Whether a shard has refused a call because it does not have all its slots.
pub(crate) fn is_elsewhere(status: &Status) -> bool {
    is_unapplied(status) && status.message() == StoreError::Elsewhere.to_string()
}
