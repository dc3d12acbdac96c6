//! Which shard a node should be the standby of: one that needs it, and whose primary is far away.

use super::record::{Member, Record, Shard};

/// How much can fail for two nodes at once. What a node was not told counts as apart.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Closeness {
    Apart,
    SameZone,
    SameHost,
}

impl Member {
    pub fn closeness(&self, other: &Self) -> Closeness {
        if !self.host.is_empty() && self.host == other.host {
            Closeness::SameHost
        } else if !self.zone.is_empty() && self.zone == other.zone {
            Closeness::SameZone
        } else {
            Closeness::Apart
        }
    }
}

impl Record {
    /// Whether this node is to be no standby.
    pub fn is_released(&self, node: &Member) -> bool {
        self.removed.contains(&node.run)
            || self.promoted.contains(&node.run) && self.missing_shards() > 0
    }

    /// The shards that would be better off with this spare, the best first. Spares that are alike get
    /// them in different orders, so that they do not all try the same one.
    pub fn shards_for(&self, spare: &Member) -> Vec<u32> {
        let need = |shard: &Shard| {
            let closeness = shard.primary.closeness(spare);
            let is_better = |standby: &Member| closeness < shard.primary.closeness(standby);
            let turn = spare.run.wrapping_add(shard.id.into()) % u64::from(self.next_shard);
            let rank = (shard.standby.is_some(), closeness, turn, shard.id);
            shard.standby.as_ref().is_none_or(is_better).then_some(rank)
        };
        let mut needs: Vec<_> = self.staying().filter_map(need).collect();
        needs.sort_unstable();
        needs.into_iter().map(|(.., id)| id).collect()
    }

    /// The one standby that should go to another shard, and that shard, whose own standby then comes
    /// here. It mends what the order in which nodes started has left, when there is no spare to.
    pub fn standby_exchange(&self) -> Option<(&Member, u32)> {
        let pairs: Option<Vec<_>> =
            self.shards.iter().map(|shard| Some((shard, shard.standby.as_ref()?))).collect();
        let pairs = pairs.filter(|_| !self.is_changing())?;
        let is_close = |(shard, standby): &&(&Shard, &Member)| {
            shard.primary.closeness(standby) > Closeness::Apart
        };
        pairs.iter().filter(is_close).find_map(|&(needy, close)| {
            let helps = |(other, far): &&(&Shard, &Member)| {
                let worst = needy.primary.closeness(close);
                needy.primary.closeness(far) < worst
                    && other.primary.closeness(close) <= other.primary.closeness(far)
            };
            pairs.iter().find(helps).map(|&(_, far)| (far, needy.id))
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::cluster::record::SLOTS;
    use crate::slot::SlotSet;

    fn node(run: u64, zone: &str, host: &str) -> Member {
        Member { run, zone: zone.into(), host: host.into(), ..Member::default() }
    }

    fn record(shards: &[(Member, Option<Member>)]) -> Record {
        let mut record = Record::new(1, 1, Member::default(), SlotSet::all(SLOTS));
        (record.shards, record.next_shard) = (Vec::new(), 0);
        for (primary, standby) in shards {
            record.add_shard(primary.clone(), SlotSet::none(SLOTS));
            record.shards.last_mut().unwrap().standby = standby.clone();
        }
        record
    }

    #[test]
    fn a_spare_goes_first_where_there_is_no_standby_and_there_to_the_farthest() {
        let record = record(&[
            (node(1, "a", "x"), None),
            (node(2, "b", "y"), Some(node(3, "b", "z"))),
            (node(4, "a", "w"), None),
            (node(5, "b", "y"), None),
            (node(6, "b", "y"), Some(node(7, "c", "v"))),
        ]);
        assert_eq!(record.shards_for(&node(9, "a", "x")), [3, 2, 0, 1]);
    }

    #[test]
    fn two_standbys_change_places_only_if_that_harms_neither_shard() {
        let (close, far) = (node(2, "a", ""), node(4, "c", ""));
        let pair = (node(1, "a", ""), Some(close));
        let exchange = |zone| {
            let record = record(&[pair.clone(), (node(3, zone, ""), Some(far.clone()))]);
            record.standby_exchange().map(|(standby, to)| (standby.run, to))
        };
        assert_eq!((exchange("b"), exchange("a")), (Some((4, 0)), None));
    }
}
