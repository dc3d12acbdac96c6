//! Moving slots from one shard to another.
//!
//! The *giver* copies their entries to the *taker*, stops answering for them, and sends the rest. The
//! taker then *promises* to keep them for as long as its shard is unchanged in the record. The giver
//! swaps the slots over, if that is still so.

use super::primary::Need;
use super::rule::Rule;
use super::state::{Gift, Promise, Rules, State, Time};
use crate::cluster::plan::SlotMove;
use crate::cluster::record::{Record, Shard};
use crate::slot::SlotSet;

/// For the giver.
impl Rules {
    /// Those that it may answer for. `None` unless it is a primary.
    pub fn served_slots(&self) -> Option<SlotSet> {
        let owned = &self.shard().filter(|_| self.is_primary())?.slots;
        let gift = self.gift.as_ref().filter(|_| self.omitted.keeps(Rule::GiversStopFirst));
        Some(gift.map_or_else(|| owned.clone(), |gift| owned.without(&gift.slots)))
    }

    pub fn is_giving(&self) -> bool {
        self.gift.is_some()
    }

    /// Call this before the last of their entries are read. False if they are not its own to give.
    pub fn begin_gift(&mut self, slots: SlotSet, to: u32) -> bool {
        let may_give = !self.is_giving() && self.served_slots().is_some_and(|it| it.covers(&slots));
        if may_give {
            self.gift = Some(Gift { slots, to, promised_at: None, is_sent: false });
        }
        may_give
    }

    pub fn note_promise(&mut self, serial: u64) {
        self.gift.iter_mut().for_each(|gift| gift.promised_at = gift.promised_at.or(Some(serial)));
    }

    /// It answers for the slots again, unless a swap has been sent. Then the record decides.
    pub fn withdraw_gift(&mut self) {
        let binds = self.omitted.keeps(Rule::SentGiftsStay);
        self.gift.take_if(|gift| !gift.is_sent || !binds);
    }

    /// For a shard that is leaving and has no slots left.
    pub fn end_shard(&mut self) {
        self.ends_shard = true;
    }
}

/// For the taker.
impl Rules {
    /// For when the batches up to this one have all the entries. `None` until no failover could lose
    /// those. It gives the serial to tell the giver.
    pub fn promise(&mut self, batch: u64, now: Time) -> Option<u64> {
        let is_safe = self.permit()?.allows(Need::Write(batch), || now)
            || !self.omitted.keeps(Rule::PromisesAreConfirmed);
        let serial = self.shard().filter(|_| is_safe && self.promise.is_none())?.serial;
        self.promise = Some(Promise { serial, is_revoked: false });
        Some(serial)
    }

    pub fn revoke_promise(&mut self) {
        self.promise.iter_mut().for_each(|promise| promise.is_revoked = true);
    }

    pub fn has_promised(&self) -> bool {
        self.promise.is_some()
    }

    /// The slots whose entries a primary may remove, unless it is taking some in.
    pub fn unowned_slots(&self) -> Option<SlotSet> {
        let is_free = !self.has_promised() || !self.omitted.keeps(Rule::PromisesAreKept);
        Some(self.shard().filter(|_| self.is_primary() && is_free)?.slots.others())
    }
}

/// For a spare that is to become a shard, or has no more use for its entries.
impl Rules {
    /// Gives up its entries, and takes the identity `copy`. False, with nothing changed, if the record
    /// may come to rely on those entries.
    pub fn vacate(&mut self, copy: u64) -> bool {
        if self.is_free() {
            (self.me.copy, self.state, self.longest_timeout) = (copy, State::Spare, self.timeout);
        }
        self.me.copy == copy
    }

    /// Its files now name the identity `copy`, and hold no entries. It proposes itself for any new shard.
    pub fn note_vacant(&mut self, copy: u64) {
        if self.state == State::Spare && self.me.copy == copy {
            self.state = State::Vacant;
        }
    }

    pub fn is_vacant(&self) -> bool {
        self.state == State::Vacant
    }
}

impl Rules {
    pub(super) fn settle_slots(&mut self, record: &Record, own: &Shard) {
        if !self.is_primary() {
            (self.gift, self.promise, self.ends_shard) = (None, None, false);
        }
        self.promise.take_if(|promise| own.serial > promise.serial);
        let checks_taker = self.omitted.keeps(Rule::TakersAreUnchanged);
        self.gift.take_if(|gift| {
            // No swap of the giver's can land once the taker's shard has changed.
            let has_changed = |taker: &Shard| {
                gift.promised_at.is_some_and(|serial| taker.serial > serial && checks_taker)
                    && !taker.slots.covers(&gift.slots)
            };
            !own.slots.covers(&gift.slots) || record.shard(gift.to).is_none_or(has_changed)
        });
    }

    /// For a primary.
    pub(super) fn propose_for_slots(&mut self, known: &Record) -> Option<Record> {
        let from = self.shard;
        // The promise may have come since the record was learned.
        if let Some(own) = known.shard(from) {
            self.settle_slots(known, own);
        }
        // The taker has them already only if the coordinator has lost the swap.
        let may_move = |gift: &&mut Gift| {
            let taker = known.shard(gift.to);
            gift.promised_at.is_some_and(|serial| taker.is_some_and(|it| it.serial >= serial))
        };
        if let Some(gift) = self.gift.as_mut().filter(may_move) {
            gift.is_sent = true;
            let (mut next, slots) = (known.next(), gift.slots.clone());
            next.move_slots(&SlotMove { from, to: gift.to, slots });
            return Some(next);
        }
        if self.promise.is_some_and(|promise| promise.is_revoked) {
            let mut next = known.next();
            next.change_shard(from)?;
            return Some(next);
        }
        let is_spent = self.shard().is_some_and(|it| it.is_leaving && it.slots.is_empty());
        (self.ends_shard && is_spent).then(|| {
            let mut next = known.next();
            next.shards.retain(|shard| shard.id != from);
            next
        })
    }

    /// For when it has no link to another shard.
    pub fn give_up_moves(&mut self) {
        self.withdraw_gift();
        self.revoke_promise();
    }
}
