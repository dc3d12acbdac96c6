//! The messages between a cluster's nodes.

use std::time::Duration;

use anyhow::{Context, Result};
use proto::{Date, FollowRequest, FollowResponse};
pub(super) use proto::{follow_request::Step as ToPrimary, follow_response::Step as FromPrimary};

use crate::cache::{ClockReading, Moment, UnixNanos};
use crate::cluster::Member;

pub(crate) use packages::peer::v1 as proto;

/// The generated code names the hand-over's messages by this layout.
#[allow(clippy::all, dead_code, missing_docs)]
mod packages {
    pub mod handover {
        pub mod v1 {
            pub(crate) use crate::server::role::proto::{Offer, Signal};
        }
    }
    pub mod peer {
        pub mod v1 {
            tonic::include_proto!("warmcache.peer.v1");
        }
    }
}

/// The versions of the protocol that this release speaks. A later one must keep them.
pub(super) const VERSIONS: [u32; 1] = [1];

/// The latest that both sides speak.
pub(super) fn shared_version(theirs: Vec<u32>) -> Result<u32> {
    let shared = theirs.into_iter().filter(|version| VERSIONS.contains(version)).max();
    shared.with_context(|| format!("it speaks only versions {VERSIONS:?}"))
}

pub(super) fn nanos(time: Duration) -> u64 {
    time.as_nanos().try_into().unwrap_or(u64::MAX)
}

impl From<ToPrimary> for FollowRequest {
    fn from(step: ToPrimary) -> Self {
        Self { step: Some(step) }
    }
}

impl From<FromPrimary> for FollowResponse {
    fn from(step: FromPrimary) -> Self {
        Self { step: Some(step), payload: Default::default() }
    }
}

impl From<Member> for proto::Member {
    fn from(Member { copy, run, address, keeps_files, zone, host }: Member) -> Self {
        Self { copy, run, address, keeps_files, zone, host }
    }
}

impl From<proto::Member> for Member {
    fn from(proto::Member { copy, run, address, keeps_files, zone, host }: proto::Member) -> Self {
        Self { copy, run, address, keeps_files, zone, host }
    }
}

/// The asking node's clock, with the other's date.
impl From<Date> for ClockReading {
    fn from(Date { asked_at, now }: Date) -> Self {
        Self { now: Moment::START.after(Duration::from_nanos(asked_at)), wall: UnixNanos(now) }
    }
}
