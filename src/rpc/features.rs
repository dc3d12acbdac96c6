//! What a server can do that an earlier one would ignore in silence.

use std::ops::BitOr;

use tonic::metadata::MetadataMap;

use super::proto::pipeline_request::Operation;
use super::proto::{IncrementRequest, PutRequest};

/// On a Pipeline's response: the names of this server's features, with commas between them.
pub(crate) const FEATURES_HEADER: &str = "warmcache-features";
#[cfg(feature = "server")]
pub(crate) const FEATURES: &str = "caches,tags,no-expiry,if-present,found";
/// Those of a cluster's node.
pub(crate) const CLUSTER_FEATURES: &str = "caches,tags,no-expiry,if-present,found,cluster";
/// In the order of `FEATURES`.
const MEANINGS: [&str; 5] = [
    "named caches",
    "tags",
    "entries that never expire, whatever the default TTL",
    "incrementing a key only if it is present",
    "telling which keys a batch removed",
];

#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct Features(u8);

impl Features {
    pub const NONE: Self = Self(0);
    pub const CACHES: Self = Self(1);
    pub const TAGS: Self = Self(1 << 1);
    const NO_EXPIRY: Self = Self(1 << 2);
    const IF_PRESENT: Self = Self(1 << 3);
    pub const FOUND: Self = Self(1 << 4);
    pub const CLUSTER: Self = Self(1 << 5);

    pub fn of_server(headers: &MetadataMap) -> Self {
        let listed =
            headers.get(FEATURES_HEADER).and_then(|it| it.to_str().ok()).unwrap_or_default();
        let bit = |name| {
            CLUSTER_FEATURES.split(',').position(|known| known == name).map(|it| Self(1 << it))
        };
        listed.split(',').filter_map(bit).fold(Self::NONE, Self::bitor)
    }

    #[inline]
    pub fn for_operation(operation: &Operation) -> Self {
        match operation {
            Operation::Put(put) => Self::for_put(put),
            Operation::Increment(increment) => Self::for_increment(increment),
            Operation::InvalidateTags(_) => Self::TAGS,
            _ => Self::NONE,
        }
    }

    #[inline]
    pub fn for_put(put: &PutRequest) -> Self {
        Self::TAGS.only_if(!put.tags.is_empty()) | Self::NO_EXPIRY.only_if(put.no_expiry)
    }

    pub fn for_increment(increment: &IncrementRequest) -> Self {
        Self::IF_PRESENT.only_if(increment.if_present)
            | Self::NO_EXPIRY.only_if(increment.no_expiry)
    }

    #[inline]
    pub fn only_if(self, is_needed: bool) -> Self {
        if is_needed { self } else { Self::NONE }
    }

    /// The error names one that is needed and missing.
    #[inline]
    pub fn check(self, needed: Self) -> Result<(), String> {
        match needed.0 & !self.0 {
            0 => Ok(()),
            missing if missing & Self::CLUSTER.0 != 0 => Err(
                "several addresses must be the nodes of one cluster, but this server was started \
                 without --cluster, so nothing was sent"
                    .into(),
            ),
            missing => Err(format!(
                "the server is too old for {}, so nothing was sent; upgrade it",
                MEANINGS[missing.trailing_zeros() as usize]
            )),
        }
    }
}

impl BitOr for Features {
    type Output = Self;

    #[inline]
    fn bitor(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }
}
