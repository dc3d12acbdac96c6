//! When a primary may answer, and how its follower comes to be listed as the standby, or dropped.
//!
//! The primary's log is cut into numbered *batches*. An empty one is a heartbeat.

use std::time::Duration;

use super::rule::{Omitted, Rule};
use super::state::{Follower, Rules, Stage, State, Time};
use crate::cluster::record::{Member, Shard};

/// What a primary may answer.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct Permit {
    pub confirmed: u64,
    pub until: Time,
}

/// What a call depends on, once it has run: the log up to the batch with this number.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Need {
    Read(u64),
    /// The batch was sealed after the call ran. So its confirmation also shows that the standby had
    /// not taken over by then, and no grant is needed.
    Write(u64),
}

impl Permit {
    pub const ALONE: Self = Self { confirmed: u64::MAX, until: Time::MAX };
    pub const NONE: Self = Self { confirmed: 0, until: Time::ZERO };

    /// The time must be read after the call has run.
    #[inline]
    pub fn allows(self, need: Need, now: impl FnOnce() -> Time) -> bool {
        match need {
            Need::Write(batch) => batch <= self.confirmed,
            Need::Read(batch) => batch <= self.confirmed && now() < self.until,
        }
    }
}

impl Follower {
    pub fn is_listed(&self) -> bool {
        self.stage == Stage::Listed
    }

    /// Whether calls wait for it.
    pub fn is_awaited(&self) -> bool {
        self.stage != Stage::CatchingUp
    }

    fn may_be_listed(&self) -> bool {
        matches!(self.stage, Stage::Proposed(_) | Stage::Listed)
    }

    pub(super) fn learn(this: &mut Option<Self>, shard: &Shard, settles: impl Fn(u64) -> bool) {
        let Some(follower) = this else { return };
        match follower.stage {
            _ if shard.standby.as_ref() == Some(&follower.member) => {
                follower.stage = Stage::Listed;
            }
            Stage::Proposed(serial) if !settles(serial) => {}
            // A swap for another shard came first.
            Stage::Proposed(_) if !follower.is_unwanted => follower.stage = Stage::Awaited(0),
            Stage::Proposed(_) | Stage::Listed => *this = None,
            Stage::CatchingUp | Stage::Awaited(_) => {}
        }
    }

    /// The standby that the record with this serial should come to have, if that needs a swap.
    pub(super) fn next_listing(&mut self, serial: u64, omitted: Omitted) -> Option<Option<Member>> {
        match self.stage {
            _ if self.is_unwanted => return Some(None),
            Stage::Awaited(batch)
                if batch <= self.confirmed || !omitted.keeps(Rule::CatchUpBeforeListing) => {}
            Stage::Proposed(_) => {}
            Stage::CatchingUp | Stage::Awaited(_) | Stage::Listed => return None,
        }
        self.stage = Stage::Proposed(serial);
        Some(Some(self.member.clone()))
    }
}

impl Rules {
    /// `None` unless it is the primary.
    pub fn permit(&self) -> Option<Permit> {
        let State::Primary(follower) = &self.state else { return None };
        let binds = |it: &&Follower| match self.omitted.keeps(Rule::ObeyBeforeListing) {
            true => it.is_awaited(),
            false => it.is_listed(),
        };
        let Some(follower) = follower.as_ref().filter(binds) else { return Some(Permit::ALONE) };
        let mut permit = Permit { confirmed: follower.confirmed, until: follower.granted_until };
        if !self.omitted.keeps(Rule::WritesAreConfirmed) {
            permit.confirmed = u64::MAX;
        }
        if !self.omitted.keeps(Rule::ReadsNeedAGrant) {
            permit.until = Time::MAX;
        }
        Some(permit)
    }

    pub fn follower(&self) -> Option<&Follower> {
        if let State::Primary(follower) = &self.state { follower.as_ref() } else { None }
    }

    fn follower_mut(&mut self) -> Option<&mut Follower> {
        if let State::Primary(follower) = &mut self.state { follower.as_mut() } else { None }
    }

    /// `member` is being sent a copy that has the batches up to `last_batch`. False unless this is a
    /// primary with no follower.
    pub fn attach(&mut self, member: Member, last_batch: u64) -> bool {
        let State::Primary(follower @ None) = &mut self.state else { return false };
        *follower = Some(Follower {
            member,
            confirmed: last_batch,
            stage: Stage::CatchingUp,
            granted_until: Time::ZERO,
            released_at: 0,
            is_unwanted: false,
        });
        true
    }

    /// Makes calls wait for the follower, so that it can be listed. `open_batch` is to be read once
    /// calls see the new permit, and must have all that was acknowledged without that.
    pub fn await_follower(&mut self, open_batch: impl FnOnce(&Self) -> u64) {
        let Some(follower) = self.follower_mut().filter(|it| !it.is_awaited()) else { return };
        follower.stage = Stage::Awaited(u64::MAX);
        let batch = open_batch(self);
        self.follower_mut().into_iter().for_each(|it| it.stage = Stage::Awaited(batch));
    }

    /// `from` has this batch, and gives `grant` from when that was sent.
    pub fn note_confirmation(&mut self, from: &Member, batch: u64, sent: Time, grant: Duration) {
        let Some(follower) = self.follower_mut().filter(|it| it.member == *from) else { return };
        follower.confirmed = follower.confirmed.max(batch);
        if batch > follower.released_at {
            follower.granted_until = follower.granted_until.max(sent.saturating_add(grant));
        }
    }

    /// Call this before `batch` tells the standby that it may take over at once. A later batch takes
    /// that back, unless the standby has acted on it.
    pub fn release(&mut self, batch: u64) {
        let ends_grants = self.omitted.keeps(Rule::ReleaseEndsGrants);
        if let Some(follower) = self.follower_mut().filter(|_| ends_grants) {
            (follower.released_at, follower.granted_until) = (batch, Time::ZERO);
        }
    }

    /// An unwanted follower is dropped: at once if the record cannot list it, and else by a swap.
    /// Until that has landed, it can be wanted again.
    pub fn want_follower(&mut self, is_wanted: bool) {
        if let State::Primary(follower) = &mut self.state {
            follower.take_if(|it| !is_wanted && !it.may_be_listed());
            follower.iter_mut().for_each(|it| it.is_unwanted = !is_wanted);
        }
    }
}
