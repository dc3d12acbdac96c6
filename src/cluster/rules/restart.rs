//! A new process, and when one that has only its files may become the primary.
//!
//! Files are *whole* if they hold every change that their copy had confirmed or acknowledged.

use std::time::Duration;

use super::rule::Rule;
use super::state::{Restart, Rules, Seen, State, Time};
use crate::cluster::record::Member;
use crate::slot::SlotSet;

impl Restart {
    pub fn new(is_whole: bool, has_entries: bool, since: Time) -> Self {
        Self { is_whole, has_entries, since, standby: None }
    }

    /// For a primary that has found another cluster's record. It keeps all that it has.
    pub(super) fn of_primary(now: Time) -> Self {
        Self::new(true, true, now)
    }
}

impl Rules {
    /// A node that has seen no record would found the cluster `seen.cluster`. `earlier_timeout` is
    /// the longest that its copy has had.
    pub fn new(
        me: Member,
        seen: Seen,
        restart: Restart,
        (timeout, earlier_timeout): (Duration, Duration),
    ) -> Self {
        let (known, shard, fault, faulty, claim, omitted) = Default::default();
        let (brought, gift, promise, ends_shard) = Default::default();
        let (state, longest_timeout) = (State::Restarted(restart), timeout.max(earlier_timeout));
        Self {
            me,
            seen,
            known,
            shard,
            fault,
            faulty,
            claim,
            state,
            brought,
            gift,
            promise,
            ends_shard,
            timeout,
            longest_timeout,
            omitted,
        }
    }

    /// For a node of a tier that has never been a member. It keeps its entries, and founds a shard with
    /// these slots.
    pub fn bringing(self, slots: Option<SlotSet>) -> Self {
        Self { brought: slots.filter(|_| self.seen.serial == 0), ..self }
    }

    /// For a process that has taken another's memory over. It has no time from its standby yet, and
    /// counts the time that it has given as if that began now.
    pub fn inherit(mut self, timeout: Duration, now: Time) -> Self {
        (self.timeout, self.longest_timeout) = (timeout, self.longest_timeout.max(timeout));
        match &mut self.state {
            State::Following(following) => following.quiet_until = now + self.longest_timeout,
            State::Restarted(restart) => restart.since = now,
            State::Spare | State::Vacant | State::Primary(_) => {}
        }
        self.give_up_moves();
        self
    }

    /// If `earlier` is gone and this process has its files: whether those are whole.
    pub fn has_restarted(&self, earlier: &Member) -> Option<bool> {
        let State::Restarted(restart) = &self.state else { return None };
        (self.fault.is_none() && self.me.succeeds(earlier) && self.me.run != earlier.run)
            .then_some(restart.is_whole && self.me.copy == earlier.copy)
    }

    /// The standby whose answer to [`Self::has_restarted`] this node is waiting for.
    pub fn standby_to_ask(&self) -> Option<&Member> {
        let shard = self.shard()?;
        self.has_restarted(&shard.primary).and(shard.standby.as_ref())
    }

    pub fn note_restart_of(&mut self, standby: &Member, is_whole: bool) {
        if let State::Restarted(restart) = &mut self.state {
            restart.standby = Some((standby.run, is_whole));
        }
    }

    pub(super) fn may_resume(&self, restart: &Restart, now: Time) -> bool {
        let Some(shard) = self.shard() else { return false };
        let is_whole = restart.is_whole || !self.omitted.keeps(Rule::OnlyWholeFilesResume);
        // A standby that still has its memory has the exact order too, so it gets the first chance.
        let has_waited = now >= restart.since + 2 * self.longest_timeout;
        let Some(standby) = &shard.standby else { return self.me.succeeds(&shard.primary) };
        if self.me.succeeds(&shard.primary) {
            return match restart.standby.filter(|&(run, _)| run == standby.run) {
                Some((_, is_standby_whole)) => is_whole || !is_standby_whole,
                None => is_whole && has_waited,
            };
        }
        let has_waited = has_waited || !self.omitted.keeps(Rule::RestartsWaitOutTheGrant);
        self.me.copy == standby.copy && is_whole && has_waited
    }
}
