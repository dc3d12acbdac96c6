//! [`Membership`]: a node's rules, and where its calls go by them.

use std::sync::atomic::{AtomicBool, AtomicU32, Ordering::Relaxed};
use std::sync::{Arc, OnceLock};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use arc_swap::{ArcSwap, ArcSwapOption, Guard};
use parking_lot::Mutex;
use tokio::sync::Notify;
use tonic::Status;
use tonic::metadata::MetadataValue;

use super::map::{Lead, Reach, ShardMap};
use super::term::Term;
use crate::cache::{Clock, Moment};
use crate::cluster::{Record, Rules, Time, grant_wait};
use crate::rpc::STUCK_HEADER;
use crate::server::role::state::{Role, RoleCell};
use crate::server::role::successor::Successor;
use crate::server::status::unavailable;
use crate::slot::SlotSet;
use crate::store::ChangeLog;

/// Where a call goes.
#[derive(Clone)]
pub(crate) enum Standing {
    Primary(Arc<Term>),
    Forwarding(Arc<Successor>),
    /// It is held until it can go somewhere.
    Waiting,
}

pub(crate) struct Membership {
    pub log: Arc<ChangeLog>,
    /// The longest that a call is held. A failover takes less.
    pub hold: Duration,
    /// For a take-over: what the coordinator held just before, if it answered.
    pub first_sight: OnceLock<Option<Arc<Record>>>,
    /// For a node of a tier that is being taken over: the slots that its proxy sends it.
    pub tier_slots: OnceLock<SlotSet>,
    /// Is told when a call suspects that the record has changed.
    pub record_is_doubted: Notify,
    /// Is told when a call begins to use a lead.
    pub lead_is_used: Notify,
    standing: ArcSwap<Standing>,
    /// `None` until it has seen a record.
    map: ArcSwapOption<ShardMap>,
    own_shard: AtomicU32,
    /// No call could be answered for longer than `hold`, so no more are held.
    is_stuck: AtomicBool,
    problem: Mutex<String>,
    state: Mutex<State>,
    /// Held while its files are written. True once they are final.
    pub(super) files: Mutex<bool>,
    /// Its waiters are woken when the standing changes.
    role: Arc<RoleCell>,
    clock: Clock,
}

#[derive(Default)]
struct State {
    /// `None` until the caches are loaded.
    rules: Option<Rules>,
    term: Option<Arc<Term>>,
    /// Another node that is the primary, while it is heard from.
    primary: Option<Arc<Successor>>,
    is_giving_way: bool,
    /// Another process has been sent the rules, so they must not change here.
    is_suspended: bool,
}

/// What a take-over in place passes on.
pub(crate) struct Bequest {
    pub rules: Rules,
    /// The log's numbers, as [`ChangeLog::inherit`] takes them.
    pub batches: (u64, u64),
}

/// Unless it is committed, the node goes on with its rules when this is dropped.
pub(crate) struct Suspension<'a>(&'a Membership);

/// For calls.
impl Membership {
    #[inline]
    pub fn standing(&self) -> Guard<Arc<Standing>> {
        self.standing.load()
    }

    #[inline]
    pub fn map(&self) -> Guard<Option<Arc<ShardMap>>> {
        self.map.load()
    }

    /// The id of the shard that the standing is about.
    pub fn own_shard(&self) -> u32 {
        self.own_shard.load(Relaxed)
    }

    pub fn doubt_record(&self) {
        self.record_is_doubted.notify_one();
    }

    pub fn note_use(&self, lead: &Lead) {
        if lead.note_use() {
            self.lead_is_used.notify_one();
        }
    }

    /// How long a call may be held now.
    pub fn patience(&self) -> Duration {
        if self.is_stuck.load(Relaxed) { Duration::ZERO } else { self.hold }
    }

    /// Why calls wait.
    pub fn problem(&self) -> String {
        self.problem.lock().clone()
    }

    /// For a call that has not been applied.
    pub fn refusal(&self) -> Status {
        let mut status = unavailable(format!("the cluster cannot answer now: {}", self.problem()));
        if self.patience().is_zero() && self.map().as_ref().is_some_and(|map| map.is_split) {
            status.metadata_mut().insert(STUCK_HEADER, MetadataValue::from_static("1"));
        }
        status
    }
}

/// For `failover`.
impl Membership {
    pub fn new(log: ChangeLog, timeout: Duration, role: Arc<RoleCell>, clock: Clock) -> Self {
        let (first_sight, is_stuck, state, files) = Default::default();
        let (tier_slots, record_is_doubted, lead_is_used, map, own_shard) = Default::default();
        let (standing, problem) = (ArcSwap::from_pointee(Standing::Waiting), String::new().into());
        let (log, hold) = (log.into(), 2 * timeout + Duration::from_secs(1));
        Self {
            log,
            hold,
            first_sight,
            tier_slots,
            record_is_doubted,
            lead_is_used,
            standing,
            map,
            own_shard,
            is_stuck,
            problem,
            state,
            files,
            role,
            clock,
        }
    }

    pub fn now(&self) -> Time {
        self.clock.now().since(Moment::START)
    }

    pub(super) fn role(&self) -> Arc<Role> {
        self.role.get().clone()
    }

    pub fn join(&self, rules: Rules) {
        self.change(|state| state.rules = Some(rules));
    }

    /// `None` before it has joined.
    pub fn view<T>(&self, look: impl FnOnce(&Rules) -> T) -> Option<T> {
        self.state.lock().rules.as_ref().map(look)
    }

    /// Calls see the outcome by the time that this returns. `None` while it is suspended.
    pub fn update<T>(&self, change: impl FnOnce(&mut Rules) -> T) -> Option<T> {
        self.change(|state| state.rules.as_mut().map(change)).flatten()
    }

    /// Makes calls wait for the follower, so that it can be listed.
    pub fn await_follower(&self) {
        self.change(|State { rules, term, .. }| {
            let open_batch = |rules: &Rules| {
                term.iter().zip(rules.permit()).for_each(|(term, permit)| term.set(permit));
                self.log.hurry()
            };
            rules.as_mut().map(|rules| rules.await_follower(open_batch))
        });
    }

    /// It outlasts the standing during a switchover.
    pub fn term(&self) -> Option<Arc<Term>> {
        self.state.lock().term.clone()
    }

    pub fn set_primary(&self, primary: Option<Arc<Successor>>) {
        let mut state = self.state.lock();
        state.primary = primary;
        self.publish(&mut state);
    }

    pub fn set_reach(&self, lead: &Lead, reach: Reach) {
        lead.set_reach(reach);
        self.role.wake();
    }

    pub fn is_giving_way(&self) -> bool {
        self.state.lock().is_giving_way
    }

    /// A primary that gives way begins no call. Returns whether it was doing so before.
    pub fn set_giving_way(&self, is_giving_way: bool) -> bool {
        let mut state = self.state.lock();
        let before = std::mem::replace(&mut state.is_giving_way, is_giving_way);
        self.publish(&mut state);
        before
    }

    pub fn set_problem(&self, problem: String, is_stuck: bool) {
        *self.problem.lock() = problem;
        self.is_stuck.store(is_stuck, Relaxed);
    }

    /// For a node that was the primary, once its last operation has ended. One that ran with the log
    /// off would find nothing to wait for, and be acknowledged.
    pub fn end_log(&self) {
        self.change(|state| state.term.is_none().then(|| self.log.detach()));
    }

    fn change<T>(&self, change: impl FnOnce(&mut State) -> T) -> Option<T> {
        let mut state = self.state.lock();
        let outcome = (!state.is_suspended).then(|| change(&mut state));
        self.publish(&mut state);
        outcome
    }

    fn publish(&self, state: &mut State) {
        let Some(rules) = state.rules.as_ref().filter(|_| !state.is_suspended) else { return };
        let permit = rules.permit();
        let slots = rules.served_slots().filter(|_| !state.is_giving_way);
        let has_new_slots = self.log.ownership.set(slots) | self.publish_map(rules);
        match permit {
            Some(permit) => {
                if rules.follower().is_none() {
                    self.log.detach();
                }
                let begin = || {
                    self.log.reset_dates();
                    Term::new(rules.seen().serial, self.clock.clone()).into()
                };
                state.term.get_or_insert_with(begin).set(permit);
            }
            None => state.term.take().iter().for_each(|term| term.depose()),
        }
        let standing = match (&state.term, &state.primary) {
            (Some(term), _) if !state.is_giving_way => Standing::Primary(term.clone()),
            (None, Some(primary)) => Standing::Forwarding(primary.clone()),
            _ => Standing::Waiting,
        };
        if standing != **self.standing() || has_new_slots {
            self.standing.store(standing.into());
            self.role.wake();
        }
    }

    /// Returns whether it has changed.
    fn publish_map(&self, rules: &Rules) -> bool {
        let (Some(record), Some(own)) = (rules.record(), rules.shard()) else { return false };
        let before = self.map();
        let is_new = before.as_ref().is_none_or(|map| !Arc::ptr_eq(&map.record, record));
        if is_new {
            self.map.store(Some(ShardMap::new(record.clone(), before.as_deref()).into()));
        }
        is_new | (self.own_shard.swap(own.id, Relaxed) != own.id)
    }
}

/// For a take-over in place.
impl Membership {
    /// The stores must stand still. It blocks until the standby has all that they do, since the
    /// new process could not send it the rest.
    pub fn suspend(&self) -> Result<(Suspension<'_>, Bequest)> {
        const DRAIN_TIME: Duration = Duration::from_millis(250);
        self.update(|rules| {
            if rules.follower().is_some_and(|follower| !follower.is_awaited()) {
                rules.want_follower(false);
            }
        });
        let drained = async |term: Arc<Term>| {
            self.log.hurry();
            term.wait_until(DRAIN_TIME, || !self.log.is_on() || self.log.is_drained()).await
        };
        let runtime = tokio::runtime::Handle::current();
        let is_drained = self.term().is_none_or(|term| runtime.block_on(drained(term)));
        ensure!(is_drained, "its standby is behind; try again");
        let mut state = self.state.lock();
        ensure!(!state.is_giving_way, "it is switching over; try again");
        let rules = state.rules.clone().context("it is starting")?;
        state.is_suspended = true;
        Ok((Suspension(self), Bequest { rules, batches: self.log.bequeath() }))
    }

    /// Call this only once the other process has committed.
    pub fn inherit(&self, Bequest { rules, batches }: Bequest, timeout: Duration) {
        if rules.follower().is_some() {
            self.log.inherit(batches);
        }
        self.join(rules.inherit(grant_wait(timeout), self.now()));
    }
}

impl Suspension<'_> {
    /// Calls that have run are still answered by the permit as it stood.
    pub fn commit(self) {
        self.0.term().iter().for_each(|term| term.end());
        std::mem::forget(self);
    }
}

impl Drop for Suspension<'_> {
    fn drop(&mut self) {
        let mut state = self.0.state.lock();
        state.is_suspended = false;
        self.0.publish(&mut state);
    }
}

impl PartialEq for Standing {
    fn eq(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Primary(one), Self::Primary(other)) => Arc::ptr_eq(one, other),
            (Self::Forwarding(one), Self::Forwarding(other)) => Arc::ptr_eq(one, other),
            (one, other) => matches!((one, other), (Self::Waiting, Self::Waiting)),
        }
    }
}
