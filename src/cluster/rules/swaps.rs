//! Reading the record, and deciding what to swap in for it.

use super::primary::Need;
use super::rule::Rule;
use super::state::{Fault, Follower, Restart, Rules, Seen, State, Time};
use crate::cluster::record::{Member, Record};

impl Rules {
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
