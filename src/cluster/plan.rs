//! Which slots should move where. Every node works it out from the record, and gets the same answer.

use std::cmp::Reverse;

use super::record::{Record, Shard};
use crate::slot::SlotSet;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(crate) struct SlotMove {
    pub from: u32,
    pub to: u32,
    pub slots: SlotSet,
}

impl Record {
    pub fn staying(&self) -> impl Iterator<Item = &Shard> {
        self.shards.iter().filter(|shard| !shard.is_leaving)
    }

    /// How many spares should still become shards.
    pub fn missing_shards(&self) -> u32 {
        self.wanted_shards.unwrap_or(0).saturating_sub(self.staying().count() as u32)
    }

    /// Asks for `wanted` shards, which is at least one. Of those that must leave, `first` is chosen
    /// first, and then those with the fewest slots, since the fewest move that way.
    pub fn scale(&mut self, wanted: u32, first: Option<u32>) {
        let is_out = |it: &Shard| Some(it.id) == first || self.is_lone_and_removed(it);
        let mut ranked: Vec<_> =
            self.shards.iter().map(|it| (is_out(it), Reverse(it.slots.len()), it.id)).collect();
        ranked.sort_unstable();
        for (rank, (is_out, _, id)) in (0..).zip(ranked) {
            let is_leaving = rank >= wanted || is_out && rank > 0;
            if self.shard(id).is_some_and(|shard| shard.is_leaving != is_leaving) {
                self.change_shard(id).into_iter().for_each(|shard| shard.is_leaving = is_leaving);
            }
        }
        self.wanted_shards = Some(wanted);
    }

    /// Such a shard must go on leaving, or its primary never could.
    fn is_lone_and_removed(&self, shard: &Shard) -> bool {
        shard.is_leaving && shard.standby.is_none() && self.removed.contains(&shard.primary.run)
    }

    /// How many slots each shard should come to have, in their order. What cannot be shared evenly
    /// stays with those that have the most.
    pub fn shares(&self) -> Vec<u32> {
        let mut ranked: Vec<_> =
            self.staying().map(|it| (Reverse(it.slots.len()), it.id)).collect();
        ranked.sort_unstable();
        let (slots, shards) = (self.slot_count().get(), ranked.len().max(1) as u32);
        let share = |shard: &Shard| {
            let rank = ranked.binary_search(&(Reverse(shard.slots.len()), shard.id));
            rank.map_or(0, |rank| slots / shards + u32::from((rank as u32) < slots % shards))
        };
        self.shards.iter().map(share).collect()
    }

    /// The fewest that even the shards out. There are none until all the wanted shards exist, or some
    /// slots would move twice.
    pub fn moves(&self) -> Vec<SlotMove> {
        let mut moves = Vec::new();
        if self.wanted_shards.is_none() || self.missing_shards() > 0 {
            return moves;
        }
        let shares = self.shares();
        let shards = || self.shards.iter().zip(&shares);
        let lack =
            |(shard, &share): (&Shard, &u32)| (shard.id, share.saturating_sub(shard.slots.len()));
        let mut takers = shards().map(lack).filter(|&(_, lack)| lack > 0).peekable();
        for (giver, &share) in shards().filter(|&(shard, &share)| shard.slots.len() > share) {
            let mut extra = giver.slots.iter().skip(share as usize).peekable();
            while extra.peek().is_some()
                && let Some((taker, lack)) = takers.peek_mut()
            {
                let slots = SlotSet::new(self.slot_count(), extra.by_ref().take(*lack as usize));
                *lack -= slots.len();
                moves.push(SlotMove { from: giver.id, to: *taker, slots });
                takers.next_if(|&(_, lack)| lack == 0);
            }
        }
        moves
    }

    pub fn slots_to_move(&self) -> u32 {
        self.moves().iter().map(|it| it.slots.len()).sum()
    }

    /// Whether a scale or a removal has still to be finished.
    pub fn is_changing(&self) -> bool {
        self.missing_shards() > 0
            || self.shards.iter().any(|shard| shard.is_leaving)
            || !self.moves().is_empty()
    }

    /// For a swap.
    pub fn move_slots(&mut self, SlotMove { from, to, slots }: &SlotMove) {
        self.change_shard(*from).into_iter().for_each(|it| it.slots = it.slots.without(slots));
        self.change_shard(*to).into_iter().for_each(|it| it.slots = it.slots.with(slots));
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;
    use crate::cluster::record::{Member, SLOTS};

    /// Does all that the record asks for, taking the moves in a random order. Returns how many slots
    /// have moved.
    fn settle(record: &mut Record, random: &mut StdRng) -> u32 {
        for _ in 0..record.missing_shards() {
            record.add_shard(Member::default(), SlotSet::none(record.slot_count()));
        }
        let mut moved = 0;
        while let Some(next) = record.moves().choose(random) {
            moved += next.slots.len();
            record.move_slots(next);
        }
        record.shards.retain(|shard| !shard.is_leaving || !shard.slots.is_empty());
        moved
    }

    #[test]
    fn any_scale_evens_the_shards_out_with_the_fewest_slots_moved() {
        let mut random = StdRng::seed_from_u64(1);
        let mut record = Record::new(1, 1, Member::default(), SlotSet::all(SLOTS));
        for _ in 0..60 {
            let wanted = random.random_range(1..=24);
            let mut before: Vec<_> = record.shards.iter().map(|it| it.slots.len()).collect();
            before.sort_unstable_by_key(|&len| Reverse(len));
            let share = |rank| SLOTS.get() / wanted + u32::from(rank < SLOTS.get() % wanted);
            let most_kept: u32 = (0..wanted).zip(before).map(|(at, len)| len.min(share(at))).sum();

            record.scale(wanted, None);
            assert_eq!(settle(&mut record, &mut random), SLOTS.get() - most_kept);
            let lens: Vec<_> = record.shards.iter().map(|shard| shard.slots.len()).collect();
            assert_eq!((lens.len() as u32, lens.iter().sum::<u32>()), (wanted, SLOTS.get()));
            assert!(lens.iter().max().unwrap() - lens.iter().min().unwrap() <= 1, "{lens:?}");
            assert!(record.unowned_slots().is_empty() && !record.is_changing());
        }
    }

    #[test]
    fn a_shard_that_is_named_leaves_first_and_a_later_scale_can_keep_it() {
        let mut record = Record::new(1, 1, Member::default(), SlotSet::all(SLOTS));
        record.scale(3, None);
        settle(&mut record, &mut StdRng::seed_from_u64(1));
        record.scale(2, Some(0));
        assert!(record.moves().iter().all(|it| it.from == 0) && record.is_changing());
        record.scale(3, None);
        assert!(!record.is_changing());
    }

    /// With `--nocapture` it prints the table in docs/performance.md.
    #[test]
    fn the_record_of_many_shards_fits_either_coordinator() {
        let member = Member {
            copy: 1 << 51,
            run: 1 << 51,
            address: "cache-399.cache-nodes.production.svc:50051".into(),
            keeps_files: true,
            zone: "eu-central-1a".into(),
            host: "ip-10-100-100-100.eu-central-1.compute.internal".into(),
        };
        for count in [256, 1024, SLOTS.get(), SlotSet::MAX_COUNT] {
            let (mut random, slots) = (StdRng::seed_from_u64(1), count.try_into().unwrap());
            let mut record = Record::new(1, 1, Member::default(), SlotSet::all(slots));
            // In small steps, which scatter each shard's slots the most.
            for shards in (1..200).step_by(9).chain([200]) {
                record.scale(shards, None);
                settle(&mut record, &mut random);
            }
            for shard in &mut record.shards {
                (shard.primary, shard.standby) = (member.clone(), Some(member.clone()));
            }
            let most = record.shards.iter().map(|it| it.slots.len()).max().unwrap();
            let (excess, len) = (100 * most * 200 / count - 100, record.encode().len());
            println!("{count} slots: the largest shard has {excess}% too many; {len} bytes");
            assert!(len < 256 << 10 && (count < SLOTS.get() || excess < 3));
        }
    }
}
