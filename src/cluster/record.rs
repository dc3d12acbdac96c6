//! The record that the coordinator keeps: who the primary is, and who its standby.
//! docs/formats.md describes its JSON.

use serde::{Deserialize, Serialize};

const FORMAT: u32 = 1;

#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Record {
    /// Tells this cluster from another that has, or had, its name.
    pub cluster: u64,
    /// Grows with each swap. The coordinator's own versions cannot show that it was rolled back.
    pub serial: u64,
    pub primary: Member,
    /// It has every write that was acknowledged.
    pub standby: Option<Member>,
    /// The primary before this one gave way by itself, and so answers the calls that it was sent.
    pub was_handed_over: bool,
}

/// One copy of the cache, in one process's memory.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct Member {
    /// It is kept with the files, and changes whenever they are filled anew.
    pub copy: u64,
    /// It changes whenever the memory is lost.
    pub run: u64,
    pub address: String,
    pub keeps_files: bool,
}

#[derive(Serialize, Deserialize)]
struct Versioned<T> {
    format: u32,
    #[serde(flatten)]
    fields: T,
}

impl Record {
    pub fn encode(&self) -> String {
        let versioned = Versioned { format: FORMAT, fields: self };
        serde_json::to_string(&versioned).expect("numbers and strings always encode")
    }

    pub fn decode(json: &[u8]) -> Result<Self, String> {
        let invalid = |error| format!("what it holds is not a cluster's record: {error}");
        let Versioned::<serde_json::Value> { format, fields } =
            serde_json::from_slice(json).map_err(invalid)?;
        if format != FORMAT {
            return Err(format!("its record is of format {format}, which needs a later release"));
        }
        let record: Self = serde_json::from_value(fields).map_err(invalid)?;
        match record.serial {
            1..=MAX_SERIAL => Ok(record),
            serial => Err(format!("its record has the serial {serial}, which none can have")),
        }
    }
}

/// Far enough from the end of `u64` to count on from.
const MAX_SERIAL: u64 = 1 << 62;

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

    #[test]
    fn the_golden_record_is_read_and_written_as_it_is() {
        let golden = include_str!("../../tests/golden/cluster-record-v1.json").trim();
        let record = Record::decode(golden.as_bytes()).unwrap();
        assert_eq!((record.serial, &*record.primary.address), (7, "10.0.0.1:50051"));
        assert_eq!(record.encode(), golden);
    }

    #[test]
    fn what_is_not_a_record_of_this_format_is_refused_with_the_cause() {
        let golden = include_str!("../../tests/golden/cluster-record-v1.json");
        for (json, cause) in [
            ("hello".into(), "not a cluster's record"),
            (r#"{"format":1}"#.into(), "missing field"),
            (golden.replace(r#""format":1"#, r#""format":2"#), "a later release"),
            (golden.replace(r#""serial":7"#, r#""serial":18446744073709551615"#), "none can have"),
        ] {
            let error = Record::decode(String::as_bytes(&json)).unwrap_err();
            assert!(error.contains(cause), "{error}");
        }
    }
}
