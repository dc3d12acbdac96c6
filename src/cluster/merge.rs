//! Joining two records of one cluster, after the coordinator has lost swaps.
//!
//! Each primary writes the record again as it knew it, with a new serial for its own shard. So either
//! record may have the later state of any shard, and a later shard may have earlier slots.

use super::plan::SlotMove;
use super::record::{Record, Shard};

impl Record {
    /// Both must have the same number of slots.
    pub fn merged_with(&self, other: &Self) -> Self {
        let (later, earlier) =
            if other.serial > self.serial { (other, self) } else { (self, other) };
        let mut merged = later.next();
        for shard in &earlier.shards {
            match merged.shards.iter_mut().find(|it| it.id == shard.id) {
                Some(same) if same.serial < shard.serial => *same = shard.clone(),
                None if shard.id >= later.next_shard => merged.shards.push(shard.clone()),
                _ => {}
            }
        }
        merged.next_shard = later.next_shard.max(earlier.next_shard);
        for (a, b) in later.shards.iter().flat_map(|a| earlier.shards.iter().map(move |b| (a, b))) {
            let slots = a.slots.within(&b.slots);
            if a.id == b.id || slots.is_empty() {
                continue;
            }
            // A move changes both its shards, so the record that lacks it has one that is older.
            let is_in_later = later.least_serial([a, b]) >= earlier.least_serial([a, b]);
            let is_there = |shard: &Shard| merged.shard(shard.id).is_some();
            let (from, to) = if is_in_later || !is_there(b) { (b, a) } else { (a, b) };
            merged.move_slots(&SlotMove { from: from.id, to: to.id, slots });
        }
        merged
    }

    fn least_serial(&self, shards: [&Shard; 2]) -> u64 {
        let [a, b] = shards.map(|shard| match self.shard(shard.id) {
            Some(own) => own.serial,
            None if shard.id < self.next_shard => self.serial,
            None => 0,
        });
        a.min(b)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::record::{Member, SLOTS};
    use crate::slot::SlotSet;

    #[test]
    fn a_move_that_only_one_record_has_is_kept_whichever_shard_has_written_the_other() {
        let mut before = Record::new(1, 1, Member::default(), SlotSet::all(SLOTS)).next();
        before.add_shard(Member::default(), SlotSet::none(SLOTS));
        before.scale(2, None);
        let mut after = before.next();
        after.move_slots(&before.moves()[0]);
        let slots =
            |record: &Record| Vec::from_iter(record.shards.iter().map(|it| it.slots.clone()));
        for writer in [0, 1] {
            let mut written = Record { serial: 1 << 20, ..before.clone() };
            written.change_shard(writer);
            for merged in [after.merged_with(&written), written.merged_with(&after)] {
                assert_eq!((slots(&merged), merged.check()), (slots(&after), Ok(())));
            }
        }
    }
}
