//! What the proto files cannot say: the limits, the headers, and the range of a time.

use std::time::Duration;

pub(crate) const MAX_BATCH_LEN: usize = 10_000;
pub(crate) const MAX_MESSAGE_LEN: usize = 64 << 20;
/// A year is as good as no time-out, and cannot overflow when a timer adds it to the present time.
pub(crate) const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Names the slot of every key in a request, for a proxy to route by.
pub(crate) const SLOT_HEADER: &str = "warmcache-slot";
/// Names the cache that a call is for.
pub(crate) const CACHE_HEADER: &str = "warmcache-cache";
/// On an UNAVAILABLE status from the server itself: nothing unanswered was applied, so even writes
/// may be sent again. A proxy's UNAVAILABLE promises no such thing.
pub(crate) const UNAPPLIED_HEADER: &str = "warmcache-unapplied";
/// On Contains, GetStats and health check replies: tells one running server from another.
#[cfg(feature = "server")]
pub(crate) const NODE_HEADER: &str = "warmcache-node";
/// On a call that one shard passes to another: the numbers of its cluster and of its record, with a
/// dot between them.
#[cfg(feature = "server")]
pub(crate) const RECORD_HEADER: &str = "warmcache-record";
/// On one shard's part of a call that is for a whole cluster: the slots that the part is for.
#[cfg(feature = "server")]
pub(crate) const SCOPE_HEADER: &str = "warmcache-slots";
/// On a refusal: the node has been unable to answer for so long that a retry is no use.
#[cfg(feature = "server")]
pub(crate) const STUCK_HEADER: &str = "warmcache-stuck";
/// On a Pipeline's response: this server accepts the `batch` field.
#[cfg(feature = "server")]
pub(crate) const BATCH_HEADER: &str = "warmcache-batch";
/// On a Pipeline's request: end with OK in place of an "unapplied" UNAVAILABLE. After any other status
/// grpc-js drops the replies that it has not delivered, and their writes would look unapplied.
#[cfg(feature = "server")]
pub(crate) const END_WITH_OK_HEADER: &str = "warmcache-end-with-ok";

/// The longest time that a protobuf `Duration` may hold: 10,000 years.
const MAX_DURATION_SECONDS: u64 = 315_576_000_000;

pub(crate) fn duration_to_proto(duration: Duration) -> prost_types::Duration {
    let seconds = duration.as_secs().min(MAX_DURATION_SECONDS) as i64;
    prost_types::Duration { seconds, nanos: duration.subsec_nanos() as i32 }
}

/// `None` if the header is missing, or is no number.
pub(crate) fn number_in(headers: &tonic::metadata::MetadataMap, name: &str) -> Option<u64> {
    headers.get(name)?.to_str().ok()?.parse().ok()
}
