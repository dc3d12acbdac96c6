//! The record that the coordinator keeps: the shards, with the slots and the nodes of each.
//! docs/formats.md describes its JSON.

use std::num::NonZeroU32;

use serde::{Deserialize, Serialize};

use crate::slot::SlotSet;

const FORMAT: u32 = 1;
/// Far enough from the end of `u64` to count on from.
const MAX_SERIAL: u64 = 1 << 62;
/// In a new cluster. docs/performance.md shows what other numbers would do.
pub(crate) const SLOTS: NonZeroU32 = NonZeroU32::new(4096).unwrap();
pub(crate) const MAX_SHARDS: u32 = 256;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Record {
    /// Tells this cluster from another that has, or had, its name.
    pub cluster: u64,
    /// Grows with each swap. The coordinator's own versions cannot show that it was rolled back.
    pub serial: u64,
    /// Never empty, and in the order of their ids.
    pub shards: Vec<Shard>,
    /// The id of the next shard to be made. So a lower one that is missing was removed on purpose.
    pub next_shard: u32,
    /// How many shards an operator has asked for. Without it, no slot moves.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub wanted_shards: Option<u32>,
    /// The `run` of each node that is to become a new shard's primary, even if it is a standby.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub promoted: Vec<u64>,
    /// The `run` of each node that is to give its role up, and take no other.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub removed: Vec<u64>,
}

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Shard {
    pub id: u32,
    /// That of the record which last changed it.
    pub serial: u64,
    pub slots: SlotSet,
    pub primary: Member,
    /// It has every write that was acknowledged.
    pub standby: Option<Member>,
    /// The primary before this one gave way by itself, and so answers the calls that it was sent.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub was_handed_over: bool,
    /// It is to give all its slots away, and end.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub is_leaving: bool,
}

/// One copy of a shard's entries, in one process's memory.
#[derive(Clone, Debug, Default, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Member {
    /// It is kept with the files, and changes whenever they are filled anew.
    pub copy: u64,
    /// It changes whenever the memory is lost.
    pub run: u64,
    pub address: String,
    pub keeps_files: bool,
    /// Each is empty if the node was not told.
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub zone: String,
    #[serde(default, skip_serializing_if = "String::is_empty")]
    pub host: String,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    fields: T,
}

impl Record {
    /// The first record of a cluster.
    pub fn new(cluster: u64, serial: u64, primary: Member, slots: SlotSet) -> Self {
        let (shards, next_shard, wanted_shards, promoted, removed) = Default::default();
        let mut record =
            Self { cluster, serial, shards, next_shard, wanted_shards, promoted, removed };
        record.add_shard(primary, slots);
        record
    }

    pub fn encode(&self) -> String {
        let versioned = Versioned { format: FORMAT, fields: self };
        serde_json::to_string(&versioned).expect("numbers and strings always encode")
    }

    pub fn decode(json: &[u8]) -> Result<Self, String> {
        #[derive(Deserialize)]
        struct Format {
            format: u32,
        }
        let invalid = |error| format!("what it holds is not a cluster's record: {error}");
        let Format { format } = serde_json::from_slice(json).map_err(invalid)?;
        if format != FORMAT {
            return Err(format!("its record is of format {format}, which needs a later release"));
        }
        let record: Self = serde_json::from_slice(json).map_err(invalid)?;
        record.check().map_err(|fault| format!("its record has {fault}, which none can have"))?;
        Ok(record)
    }

    pub(super) fn check(&self) -> Result<(), String> {
        let (Some(first), Some(last)) = (self.shards.first(), self.shards.last()) else {
            return Err("no shard".into());
        };
        let is_odd =
            |it: &Shard| it.serial > self.serial || it.slots.count() != first.slots.count();
        let owned = || self.shards.iter().map(|it| u64::from(it.slots.len())).sum::<u64>();
        if !(1..=MAX_SERIAL).contains(&self.serial) {
            Err(format!("the serial {}", self.serial))
        } else if !self.shards.is_sorted_by(|a, b| a.id < b.id)
            || last.id >= self.next_shard
            || self.next_shard > i32::MAX as u32
        {
            Err("shards whose ids are out of order".into())
        } else if let Some(shard) = self.shards.iter().find(|it| is_odd(it)) {
            Err(format!("another number of slots or a later serial in shard {}", shard.id))
        } else if self.wanted_shards.is_some_and(|it| !(1..=MAX_SHARDS).contains(&it)) {
            Err("such a number of wanted shards".into())
        } else if owned() + u64::from(self.unowned_slots().len()) > self.slot_count().get().into() {
            Err("a slot with two owners".into())
        } else {
            Ok(())
        }
    }

    pub fn slot_count(&self) -> NonZeroU32 {
        self.shards[0].slots.count()
    }

    pub fn shard(&self, id: u32) -> Option<&Shard> {
        self.shards.binary_search_by_key(&id, |shard| shard.id).ok().map(|at| &self.shards[at])
    }

    /// The shard that relies on this node's entries.
    pub fn shard_of(&self, node: &Member) -> Option<&Shard> {
        let shards = || self.shards.iter();
        shards()
            .find(|it| it.has_copy_of(node))
            .or_else(|| shards().find(|it| node.succeeds(&it.primary)))
    }

    /// Whether that shard has replaced this primary against its will. Any other still answers the calls
    /// that it was sent.
    pub fn has_lost(&self, shard: u32, primary: &Member) -> bool {
        self.shard(shard).is_some_and(|shard| shard.primary != *primary && !shard.was_handed_over)
    }

    /// There are some only while the nodes of a tier are joining.
    pub fn unowned_slots(&self) -> SlotSet {
        let all = SlotSet::all(self.slot_count());
        self.shards.iter().fold(all, |rest, shard| rest.without(&shard.slots))
    }

    /// The start of a swap. The methods below are for the record that it gives.
    pub fn next(&self) -> Self {
        Self { serial: self.serial + 1, ..self.clone() }
    }

    /// Also if nothing is done to it, it counts as changed.
    pub fn change_shard(&mut self, id: u32) -> Option<&mut Shard> {
        let shard = self.shards.iter_mut().find(|shard| shard.id == id)?;
        shard.serial = self.serial;
        Some(shard)
    }

    pub fn add_shard(&mut self, primary: Member, slots: SlotSet) {
        self.promoted.retain(|&run| run != primary.run);
        let (id, serial) = (self.next_shard, self.serial);
        let (standby, was_handed_over, is_leaving) = Default::default();
        self.shards.push(Shard {
            id,
            serial,
            slots,
            primary,
            standby,
            was_handed_over,
            is_leaving,
        });
        self.next_shard += 1;
    }
}

impl Shard {
    /// Whether it names that node's entries, in that process or an earlier one.
    pub fn has_copy_of(&self, node: &Member) -> bool {
        self.primary.copy == node.copy || self.standby.iter().any(|it| it.copy == node.copy)
    }
}

impl Member {
    /// Whether `self` is a later process with the files of `earlier`. Without files, all that two
    /// processes can share is their address.
    pub fn succeeds(&self, earlier: &Self) -> bool {
        self.copy == earlier.copy || !earlier.keeps_files && self.address == earlier.address
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const GOLDEN: &str = include_str!("../../tests/golden/cluster-record-v1.json");

    #[test]
    fn the_golden_record_is_read_and_written_as_it_is() {
        let record = Record::decode(GOLDEN.as_bytes()).unwrap();
        let last = record.shard(3).unwrap();
        assert_eq!((record.serial, &*last.primary.address), (9, "10.0.0.3:50051"));
        assert_eq!((last.slots.len(), record.unowned_slots().len()), (2047, 0));
        assert_eq!(record.encode(), GOLDEN.trim());
    }

    #[test]
    fn what_is_not_a_record_of_this_format_is_refused_with_the_cause() {
        let no_shards = r#"{"format":1,"cluster":1,"serial":1,"shards":[],"next_shard":0}"#;
        for (json, cause) in [
            ("hello".into(), "not a cluster's record"),
            (r#"{"format":1}"#.into(), "missing field"),
            (no_shards.into(), "no shard"),
            (GOLDEN.replace(r#""format":1"#, r#""format":2"#), "a later release"),
            (GOLDEN.replacen(r#""serial":9"#, r#""serial":18446744073709551615"#, 1), "the serial"),
            (GOLDEN.replace(r#""id":3"#, r#""id":0"#), "out of order"),
            (GOLDEN.replacen("/4096", "/8192", 1), "another number of slots"),
            (GOLDEN.replace(r#""wanted_shards":"#, r#""wanted_shards":9999"#), "wanted shards"),
            (GOLDEN.replace("2048-", "2047-"), "two owners"),
            (GOLDEN.replacen("/4096", "/4", 1), "not a list of slots"),
        ] {
            let error = Record::decode(String::as_bytes(&json)).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
