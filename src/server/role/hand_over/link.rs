//! The messages between two servers, whatever carries them.

use std::io;
use std::time::Duration;

use proto::{HandOverRequest, HandOverResponse};
pub(super) use proto::{hand_over_request::Step as FromNew, hand_over_response::Step as FromOld};

#[allow(clippy::all, dead_code, missing_docs)]
pub(crate) mod proto {
    tonic::include_proto!("warmcache.handover.v1");
}

/// The versions of the protocol that this release speaks. A later one must keep them. From
/// version 2, the rounds have only the key of an entry that was read. From version 3, there can
/// be named caches and tags.
pub(super) const VERSIONS: [u32; 3] = [1, 2, 3];
/// Of a snapshot, in one message.
pub(super) const CHUNK_LEN: usize = 512 << 10;

/// Both block, for `patience` at most.
pub(super) trait Link<Sent, Received> {
    fn send(&mut self, message: Sent, patience: Duration) -> io::Result<()>;
    fn receive(&mut self, patience: Duration) -> io::Result<Received>;

    /// From now on a request to stop does not break the link, so that the outcome gets through.
    fn outlast_shutdown(&mut self) {}
}

pub(super) trait ToNew: Link<HandOverResponse, HandOverRequest> {}
impl<L: Link<HandOverResponse, HandOverRequest>> ToNew for L {}

pub(super) trait ToOld: Link<HandOverRequest, HandOverResponse> {}
impl<L: Link<HandOverRequest, HandOverResponse>> ToOld for L {}

impl From<FromNew> for HandOverRequest {
    fn from(step: FromNew) -> Self {
        Self { step: Some(step) }
    }
}

impl From<FromOld> for HandOverResponse {
    fn from(step: FromOld) -> Self {
        Self { step: Some(step) }
    }
}

pub(super) fn gone() -> io::Error {
    io::Error::new(io::ErrorKind::BrokenPipe, "the other server has ended, or given up")
}

pub(super) fn silent(patience: Duration) -> io::Error {
    io::Error::new(
        io::ErrorKind::TimedOut,
        format!("the other server was silent for {patience:.1?}"),
    )
}

pub(super) fn out_of_step() -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, "the other server did not follow the protocol")
}
