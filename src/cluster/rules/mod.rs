//! The rules of failover, for one node. It is told what happens and what time it is, and answers
//! with what it may do. It has no socket and no clock, so `model_tests` tries every order of events.
//! docs/architecture.md says why the rules hold.
//!
//! | module | job |
//! |---|---|
//! | this one | reading the record, and deciding what to swap in for it |
//! | `primary` | when a primary may answer, and listing its standby |
//! | `standby` | taking a copy, confirming the primary's log, and giving it time |
//! | `restart` | when a process that has only files may serve them |
//! | `rule` | the rules by name, so that the model can leave each one out |

#[cfg(test)]
mod model_tests;
mod primary;
mod restart;
mod rule;
mod standby;

use std::time::Duration;

use serde::{Deserialize, Serialize};

pub(crate) use primary::{Follower, Need, Permit};
pub(crate) use restart::Restart;
use rule::{Omitted, Rule};
use standby::Following;

use super::record::{Member, Record};

/// Since this process began, on a clock that counts sleep.
pub(crate) type Time = Duration;

/// A take-over in place passes it on as JSON, so later releases must read these fields. Times are
/// left out, since they mean nothing to another process.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Rules {
    me: Member,
    seen: Seen,
    /// The latest record that was in order.
    known: Option<Record>,
    fault: Option<Fault>,
    /// The serial at which this node last tried to make itself the primary, until that is settled.
    claim: Option<u64>,
    state: State,
    /// `--failover-timeout`.
    timeout: Duration,
    /// The longest for which this copy has given time, in this process or an earlier one.
    longest_timeout: Duration,
    #[serde(skip)]
    omitted: Omitted,
}

/// The latest record that a node has seen. It is kept with its files.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Seen {
    pub cluster: u64,
    /// Zero before the first.
    pub serial: u64,
}

/// Why the record cannot be followed.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) enum Fault {
    Wiped,
    RolledBack,
    /// It is of another cluster than this node's entries are.
    Foreign,
    /// This node has never been a member, and joining would cost it its entries.
    OwnData,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
enum State {
    /// It has what its files held.
    Restarted(Restart),
    /// It has no copy, a part of one, or one that is out of date.
    Spare,
    /// It has a whole copy, and the log since. It is the standby if the record says so.
    Following(Following),
    Primary(Option<Follower>),
}

impl Rules {
    pub fn me(&self) -> &Member {
        &self.me
    }

    pub fn seen(&self) -> Seen {
        self.seen
    }

    pub fn record(&self) -> Option<&Record> {
        self.known.as_ref()
    }

    pub fn fault(&self) -> Option<Fault> {
        self.fault
    }

    pub fn longest_timeout(&self) -> Duration {
        self.longest_timeout
    }

    pub fn is_primary(&self) -> bool {
        matches!(self.state, State::Primary(_))
    }

    pub fn is_standby(&self) -> bool {
        matches!(self.state, State::Following(_)) && self.is_listed()
    }

    /// Whether its caches hold all that was acknowledged while the record named this copy.
    pub fn is_whole(&self) -> bool {
        match &self.state {
            State::Restarted(restart) => restart.is_whole,
            State::Spare => false,
            State::Following(_) | State::Primary(_) => true,
        }
    }

    fn is_listed(&self) -> bool {
        self.known.as_ref().is_some_and(|record| record.standby.as_ref() == Some(&self.me))
    }

    /// For a process that has taken another's memory over. It has no time from its standby yet, and
    /// counts the time that it has given as if that began now.
    pub fn inherit(mut self, timeout: Duration, now: Time) -> Self {
        (self.timeout, self.longest_timeout) = (timeout, self.longest_timeout.max(timeout));
        match &mut self.state {
            State::Following(following) => following.quiet_until = now + self.longest_timeout,
            State::Restarted(restart) => restart.since = now,
            State::Spare | State::Primary(_) => {}
        }
        self
    }

    /// Takes in what the coordinator has just shown, by a read or by a swap that succeeded. What it
    /// shows must come in the order in which it was asked.
    pub fn learn(&mut self, shown: Option<&Record>, now: Time) {
        self.fault = self.fault_in(shown);
        if self.fault == Some(Fault::Foreign) && self.is_primary() {
            self.state = State::Restarted(Restart::of_primary(now));
        }
        let (Some(record), None) = (shown, self.fault) else { return };
        if record.cluster != self.seen.cluster {
            self.claim = None;
        }
        self.seen = Seen { cluster: record.cluster, serial: record.serial };
        self.known = Some(record.clone());
        let settles_all = !self.omitted.keeps(Rule::UnansweredSwapsMayLand);
        let settles = |serial| record.serial > serial || settles_all;
        self.claim.take_if(|&mut serial| settles(serial));
        match &mut self.state {
            State::Primary(_) if record.primary != self.me => self.state = State::Spare,
            State::Primary(follower) => Follower::learn(follower, record, settles),
            _ if record.primary == self.me && record.standby.is_none() => {
                self.state = State::Primary(None);
            }
            _ => {}
        }
    }

    fn fault_in(&self, shown: Option<&Record>) -> Option<Fault> {
        let is_empty = matches!(&self.state, State::Restarted(it) if !it.has_entries);
        let Some(record) = shown else { return (self.seen.serial > 0).then_some(Fault::Wiped) };
        if record.cluster != self.seen.cluster {
            let fault = if self.seen.serial > 0 { Fault::Foreign } else { Fault::OwnData };
            return (!is_empty).then_some(fault);
        }
        let has_diverged = |known: &Record| known.serial == record.serial && known != record;
        (record.serial < self.seen.serial || self.known.as_ref().is_some_and(has_diverged))
            .then_some(Fault::RolledBack)
    }

    /// Whether [`Self::propose`] would have a swap, as far as this node knows.
    pub fn wants_swap(&self, now: Time) -> bool {
        self.clone().propose(now).is_some()
    }

    /// What to swap in for the record that [`Self::learn`] has just been given. From here on, that
    /// swap counts as sent. A primary can answer on through it, but a standby cannot confirm.
    pub fn propose(&mut self, now: Time) -> Option<Record> {
        if self.fault.is_some() {
            return self.repair(now);
        }
        let serial = self.seen.serial;
        if let State::Primary(follower) = &mut self.state {
            let standby = follower.as_mut()?.next_listing(serial, self.omitted)?;
            let was_handed_over = self.known.as_ref().is_some_and(|it| it.was_handed_over);
            return Some(self.next_record(1, standby, was_handed_over));
        }
        let (may_claim, was_handed_over) = match &self.state {
            State::Following(it) => (self.may_take_over(it, now), it.is_released),
            State::Restarted(restart) => (self.may_resume(restart, now), false),
            State::Spare | State::Primary(_) => (false, false),
        };
        may_claim.then(|| {
            self.claim = Some(serial);
            self.next_record(1, None, was_handed_over)
        })
    }

    /// A primary that may answer knows that nobody has taken over, so it writes the record again.
    fn repair(&mut self, now: Time) -> Option<Record> {
        let State::Primary(follower) = &self.state else { return None };
        let standby = follower.as_ref().filter(|it| it.is_listed()).map(|it| it.member.clone());
        // Past the serial of any swap of its own that landed unseen.
        self.permit()?.allows(Need::Read(0), || now).then(|| self.next_record(2, standby, false))
    }

    /// For an operator: makes this node the primary, whatever the record says. The serial is at least
    /// `serial`, which should be above any that another node has seen. `None` while a primary may
    /// still have time from this node.
    pub fn propose_recovery(&mut self, serial: u64, now: Time) -> Option<Record> {
        if matches!(&self.state, State::Following(following) if now < following.quiet_until) {
            return None;
        }
        self.claim = Some(self.seen.serial);
        Some(self.next_record(serial.saturating_sub(self.seen.serial).max(2), None, false))
    }

    fn next_record(&self, step: u64, standby: Option<Member>, was_handed_over: bool) -> Record {
        let (Seen { cluster, serial }, primary) = (self.seen, self.me.clone());
        Record { cluster, serial: serial + step, primary, standby, was_handed_over }
    }
}
