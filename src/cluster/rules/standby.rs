//! Taking a copy from the primary, confirming its log, and giving it time.

use std::time::Duration;

use super::rule::Rule;
use super::state::{Following, Rules, State, Time};
use crate::cluster::record::Member;

/// How long the rules make a standby wait after each grant, for this `--failover-timeout`. The grant
/// is shorter still, but about lasts until a primary has dropped a standby that went silent.
pub(crate) fn grant_wait(failover_timeout: Duration) -> Duration {
    failover_timeout / 5 * 4
}

impl Rules {
    /// Makes a node that is free follow another shard.
    pub fn turn_to(&mut self, id: u32) {
        if let Some(shard) =
            self.known.as_ref().and_then(|it| it.shard(id)).filter(|_| self.is_free())
        {
            (self.shard, self.seen.serial) = (id, shard.serial);
        }
    }

    /// Gives up its entries for a copy from the primary with this `run`, and takes the identity
    /// `copy`. False, with nothing changed, if the record may come to rely on those entries.
    pub fn begin_copy(&mut self, run: u64, copy: u64) -> bool {
        if !self.is_free() || self.shard().is_none_or(|shard| shard.primary.run != run) {
            return false;
        }
        if self.omitted.keeps(Rule::CopiesAreNew) {
            self.me.copy = copy;
        }
        (self.state, self.longest_timeout) = (State::Spare, self.timeout);
        true
    }

    /// The copy that began as `me` is whole, and has the batches up to `position`.
    pub fn finish_copy(&mut self, me: &Member, run: u64, position: u64, now: Time) {
        if self.state == State::Spare && self.me == *me {
            let quiet_until = now + self.timeout;
            let following = Following { source: run, position, quiet_until, is_released: false };
            self.state = State::Following(following);
        }
    }

    /// The last batch that it has of the primary with this `run`, if it may take more of them.
    pub fn position(&self, run: u64) -> Option<u64> {
        let State::Following(following) = &self.state else { return None };
        let has_claimed = self.claim.is_some() && self.omitted.keeps(Rule::NoConfirmingAfterAClaim);
        (following.source == run && !has_claimed).then_some(following.position)
    }

    /// For a batch that has been applied. Returns the time to give the primary, unless the batch
    /// must not be confirmed.
    pub fn confirm(&mut self, run: u64, batch: u64, releases: bool, now: Time) -> Option<Duration> {
        self.position(run)?;
        let State::Following(following) = &mut self.state else { return None };
        (following.position, following.is_released) = (batch, releases);
        if releases {
            following.quiet_until = now;
            return Some(Duration::ZERO);
        }
        following.quiet_until = following.quiet_until.max(now + self.timeout);
        let has_margin = self.omitted.keeps(Rule::GrantsHaveAMargin);
        Some(if has_margin { self.timeout / 10 * 9 } else { self.timeout })
    }

    /// When it may take over, if it hears nothing more.
    pub fn quiet_until(&self) -> Option<Time> {
        if let State::Following(following) = &self.state {
            Some(following.quiet_until)
        } else {
            None
        }
    }

    /// Whether its primary has told it to take over.
    pub fn is_released(&self) -> bool {
        matches!(&self.state, State::Following(following) if following.is_released)
    }

    pub(super) fn may_take_over(&self, following: &Following, now: Time) -> bool {
        (self.is_listed() || !self.omitted.keeps(Rule::OnlyTheListedTakeOver))
            && (now >= following.quiet_until || !self.omitted.keeps(Rule::WaitOutTheGrant))
    }
}
