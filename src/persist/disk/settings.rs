//! The file that holds a named cache's settings. docs/formats.md gives the bytes.

use std::io::{self, Read};
use std::time::Duration;

use crate::cache::{LimitChange, Policy};
use crate::persist::error::SnapshotError;
use crate::persist::frame::{Format, FrameReader};

const FORMAT: Format = Format { magic: *b"WARMCONF", version: 1, name: "settings file" };

/// What is unset is as for a server with no flag.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct CacheSettings {
    pub limits: LimitChange,
    pub policy: Option<Policy>,
    /// Zero is none too, and replaces an earlier one in [`Self::changed`].
    pub default_ttl: Option<Duration>,
}

impl CacheSettings {
    pub fn changed(self, change: Self) -> Self {
        let limits = LimitChange {
            max_capacity: change.limits.max_capacity.or(self.limits.max_capacity),
            max_weight: change.limits.max_weight.or(self.limits.max_weight),
        };
        // Cut to what the file holds, so that it reads back as the same.
        let default_ttl = change.default_ttl.or(self.default_ttl).filter(|ttl| !ttl.is_zero());
        let default_ttl = default_ttl.map(|ttl| ttl.min(Duration::from_nanos(u64::MAX)));
        Self { limits, policy: change.policy.or(self.policy), default_ttl }
    }

    pub fn encode(&self) -> io::Result<Vec<u8>> {
        let ttl = self.default_ttl.map(|ttl| u64::try_from(ttl.as_nanos()).unwrap_or(u64::MAX));
        let numbers = [self.limits.max_capacity, self.limits.max_weight, ttl];
        let numbers = numbers.map(|number| number.unwrap_or(0).to_le_bytes());
        let policy = match self.policy {
            None => 0,
            Some(Policy::Lru) => 1,
            Some(Policy::TinyLfu) => 2,
        };
        FORMAT.with_header(&[numbers.as_flattened(), &[policy]])
    }

    pub fn read(source: impl Read) -> Result<Self, SnapshotError> {
        let header = FrameReader::open(source, &FORMAT)?.header()?;
        let mut fields = header.fields();
        let mut number = || fields.u64().map(|number| Some(number).filter(|&number| number > 0));
        let limits = LimitChange { max_capacity: number()?, max_weight: number()? };
        let default_ttl = number()?.map(Duration::from_nanos);
        let policy = [None, Some(Policy::Lru), Some(Policy::TinyLfu)]
            .get(usize::from(fields.u8()?))
            .copied()
            .flatten();
        Ok(Self { limits, policy, default_ttl })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_golden_settings_read_and_damaged_ones_are_an_error() {
        let golden = include_bytes!("../../../tests/golden/settings-v1");
        let settings = CacheSettings {
            limits: LimitChange { max_capacity: None, max_weight: Some(1 << 20) },
            policy: Some(Policy::TinyLfu),
            default_ttl: Some(Duration::from_secs(60)),
        };
        assert_eq!(CacheSettings::read(&golden[..]).unwrap(), settings);
        assert_eq!(settings.encode().unwrap(), golden);
        for at in 0..golden.len() {
            let mut bytes = golden.to_vec();
            bytes[at] ^= 1;
            assert!(CacheSettings::read(&bytes[..]).unwrap_err().is_damage(), "byte {at}");
        }
    }
}
