//! Reading the record, and deciding what to swap in for it.

use std::sync::Arc;

use super::primary::Need;
use super::rule::Rule;
use super::state::{Fault, Follower, Restart, Rules, Seen, State, Time};
use crate::cluster::record::{Member, Record, SLOTS, Shard};
use crate::slot::SlotSet;

/// A record that is written again skips this many serials, and so any that landed unseen.
const REPAIR_STEP: u64 = 1 << 20;

impl Rules {
    /// Takes in what the coordinator has just shown, by a read or by a swap that succeeded. What it
    /// shows must come in the order in which it was asked.
    pub fn learn(&mut self, shown: Option<&Arc<Record>>, now: Time) {
        self.fault = self.fault_in(shown.map(|record| &**record));
        self.faulty = shown.filter(|_| self.fault == Some(Fault::RolledBack)).cloned();
        if self.fault == Some(Fault::Foreign) && self.is_primary() {
            self.state = State::Restarted(Restart::of_primary(now));
        }
        let (Some(record), None) = (shown, self.fault) else { return };
        if record.cluster != self.seen.cluster {
            self.claim = None;
        }
        let settles_all = !self.omitted.keeps(Rule::UnansweredSwapsMayLand);
        let settles = |serial| record.serial > serial || settles_all;
        self.claim.take_if(|&mut serial| settles(serial));
        self.known = Some(record.clone());
        let named = record.shard_of(&self.me);
        if named.is_some() {
            self.brought = None;
        } else if self.brought.is_some() {
            return;
        }
        let shard = named.or(record.shard(self.shard)).unwrap_or(&record.shards[0]);
        (self.shard, self.seen) =
            (shard.id, Seen { cluster: record.cluster, serial: shard.serial });
        match &mut self.state {
            State::Primary(_) if shard.primary != self.me => self.state = State::Spare,
            State::Primary(follower) => Follower::learn(follower, shard, settles),
            _ if shard.primary == self.me && shard.standby.is_none() => {
                self.state = State::Primary(None);
            }
            _ => {}
        }
        self.settle_slots(record, shard);
    }

    fn fault_in(&self, shown: Option<&Record>) -> Option<Fault> {
        let is_empty = matches!(&self.state, State::Restarted(it) if !it.has_entries);
        let Some(record) = shown else { return (self.seen.serial > 0).then_some(Fault::Wiped) };
        if record.cluster != self.seen.cluster && self.seen.serial > 0 {
            return (!is_empty).then_some(Fault::Foreign);
        }
        if self.seen.serial == 0 {
            let is_named =
                record.shard_of(&self.me).is_some_and(|it| it.primary.copy == self.me.copy);
            let may_join = match &self.brought {
                Some(slots) => {
                    slots.count() == record.slot_count() && record.unowned_slots().covers(slots)
                }
                None => is_empty || record.cluster == self.seen.cluster,
            };
            return (!is_named && !may_join).then_some(Fault::OwnData);
        }
        let is_rolled_back = match &self.known {
            Some(known) => {
                let is_older = |known: &Shard| match record.shard(known.id) {
                    Some(shown) => shown.serial <= known.serial && shown != known,
                    None => known.id >= record.next_shard,
                };
                record.serial <= known.serial && *record != **known
                    || self.shard().is_some_and(is_older)
            }
            None => {
                record.shard_of(&self.me).map_or(record.serial, |it| it.serial) < self.seen.serial
            }
        };
        is_rolled_back.then_some(Fault::RolledBack)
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
        let Some(known) = self.known.clone() else {
            let may_found = matches!(self.state, State::Restarted(_)) && self.seen.serial == 0;
            return may_found.then(|| self.claim(self.first_record(1)));
        };
        if let State::Primary(follower) = &mut self.state {
            let listing =
                follower.as_mut().and_then(|it| it.next_listing(known.serial, self.omitted));
            let Some(standby) = listing else { return self.propose_for_slots(&known) };
            let mut next = known.next();
            next.change_shard(self.shard)?.standby = standby;
            return Some(next);
        }
        let (may_claim, was_handed_over) = match &self.state {
            _ if let Some(slots) = self.slots_of_new_shard(&known) => {
                let mut next = known.next();
                next.add_shard(self.me.clone(), slots);
                return Some(self.claim(next));
            }
            State::Following(it) => (self.may_take_over(it, now), it.is_released),
            State::Restarted(restart) => (self.may_resume(restart, now), false),
            State::Spare | State::Vacant | State::Primary(_) => (false, false),
        };
        let next = self.with_me_as_primary(may_claim.then(|| known.next())?, None, was_handed_over);
        Some(self.claim(next))
    }

    fn slots_of_new_shard(&self, known: &Record) -> Option<SlotSet> {
        let is_wanted =
            self.is_vacant() && known.missing_shards() > 0 && !known.removed.contains(&self.me.run);
        self.brought.clone().or_else(|| is_wanted.then(|| SlotSet::none(known.slot_count())))
    }

    fn claim(&mut self, next: Record) -> Record {
        self.claim = Some(self.known.as_ref().map_or(self.seen.serial, |known| known.serial));
        next
    }

    fn first_record(&self, serial: u64) -> Record {
        let slots = self.brought.clone().unwrap_or_else(|| SlotSet::all(SLOTS));
        Record::new(self.seen.cluster, serial, self.me.clone(), slots)
    }

    fn with_me_as_primary(
        &self,
        mut next: Record,
        standby: Option<Member>,
        was_handed_over: bool,
    ) -> Record {
        if let Some(shard) = next.change_shard(self.shard) {
            (shard.primary, shard.standby) = (self.me.clone(), standby);
            shard.was_handed_over = was_handed_over;
        }
        next
    }

    /// A primary that may answer knows that nobody has taken over, so it writes the record again.
    fn repair(&mut self, now: Time) -> Option<Record> {
        let State::Primary(follower) = &self.state else { return None };
        let standby = follower.as_ref().filter(|it| it.is_listed()).map(|it| it.member.clone());
        let mut next = self.latest().filter(|_| self.may_read(now))?;
        next.serial += REPAIR_STEP;
        Some(self.with_me_as_primary(next, standby, false))
    }

    fn may_read(&self, now: Time) -> bool {
        self.permit().is_some_and(|permit| permit.allows(Need::Read(0), || now))
    }

    /// The known record, with whatever is later in one that was rolled back. Another shard's primary
    /// may have written that again, with an older view of this shard.
    fn latest(&self) -> Option<Record> {
        let known = &**self.known.as_ref()?;
        let faulty = self.faulty.as_deref().filter(|it| it.slot_count() == known.slot_count());
        Some(faulty.map_or_else(|| known.clone(), |faulty| known.merged_with(faulty)))
    }

    /// For an operator: makes this node its shard's primary, whatever the record says. The serial is at
    /// least `serial`, which should be above any that another node has seen. `None` while a primary may
    /// still have time from this node.
    pub fn propose_recovery(&mut self, serial: u64, now: Time) -> Option<Record> {
        if matches!(&self.state, State::Following(following) if now < following.quiet_until) {
            return None;
        }
        let serial = serial.max(self.known.as_ref().map_or(self.seen.serial, |it| it.serial) + 2);
        let next = match self.latest() {
            Some(latest) => self.with_me_as_primary(Record { serial, ..latest }, None, false),
            None => self.first_record(serial),
        };
        Some(self.claim(next))
    }
}
