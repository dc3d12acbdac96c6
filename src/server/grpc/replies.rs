//! Turning the store's outcomes into replies.

use bytes::Bytes;
use tonic::Status;

use crate::cache::Clock;
use crate::rpc::duration_to_proto;
use crate::rpc::proto::{self, entry::Payload};
use crate::store::{Entry, LeaseAnswer, Outcome, Record, SnapshotInfo, counter_value};

/// The most that protobuf adds to an entry's key and value in a reply.
pub(super) const ENTRY_FRAMING: usize = 40;

/// How a request wants entries shown.
#[derive(Clone, Copy)]
pub(super) struct ReplyFormat {
    pub with_entry: bool,
    pub as_text: bool,
}

impl ReplyFormat {
    pub fn of_put(request: &proto::PutRequest) -> Self {
        Self { with_entry: request.return_previous, as_text: request.as_text }
    }

    pub fn of_remove(request: &proto::RemoveRequest) -> Self {
        Self { with_entry: request.return_previous, as_text: request.as_text }
    }

    #[inline]
    fn show(self, found: Option<Entry>, clock: &Clock) -> Option<proto::Entry> {
        found.filter(|_| self.with_entry).map(|found| entry(found, self.as_text, clock))
    }

    #[inline(always)]
    pub fn put(self, Outcome { applied, found, .. }: Outcome, clock: &Clock) -> proto::PutResponse {
        let replaced = applied && found.is_some();
        proto::PutResponse { stored: applied, replaced, previous: self.show(found, clock) }
    }

    pub fn remove(self, outcome: Outcome, clock: &Clock) -> proto::RemoveResponse {
        proto::RemoveResponse {
            removed: outcome.applied,
            previous: self.show(outcome.found, clock),
        }
    }
}

/// `wire::GetReply` gives the same bytes, and does not copy the value.
pub(super) fn get(
    Outcome { found, lease, .. }: Outcome,
    as_text: bool,
    clock: &Clock,
) -> proto::GetResponse {
    proto::GetResponse {
        found: found.is_some(),
        entry: found.map(|found| entry(found, as_text, clock)),
        lease_token: if let Some(LeaseAnswer::Granted(token)) = lease { token } else { 0 },
        loading: matches!(lease, Some(LeaseAnswer::Loading(_))),
    }
}

#[inline]
pub(super) fn increment(
    outcome: Outcome,
    clock: &Clock,
) -> Result<proto::IncrementResponse, Status> {
    let Some(counter) = outcome.found else { return Ok(proto::IncrementResponse::default()) };
    let ttl = clock.remaining(counter.deadline).map(duration_to_proto);
    Ok(proto::IncrementResponse { value: Some(counter_value(&counter.record)?), ttl })
}

/// Without its key or its tags.
#[inline]
pub(super) fn entry(found: Entry, as_text: bool, clock: &Clock) -> proto::Entry {
    let ttl = clock.remaining(found.deadline).map(duration_to_proto);
    proto::Entry {
        key: String::new(),
        payload: Some(payload(found.record, as_text)),
        ttl,
        tags: Vec::new(),
    }
}

#[inline]
pub(super) fn payload(record: Record, as_text: bool) -> Payload {
    let Some(bytes) = record.value() else { return Payload::IsNull(true) };
    match as_text.then(|| str::from_utf8(bytes).ok()).flatten() {
        Some(text) => Payload::Text(text.to_owned()),
        None => Payload::Value(Bytes::from_owner(record)),
    }
}

pub(super) fn snapshot(info: SnapshotInfo) -> proto::SnapshotInfo {
    proto::SnapshotInfo {
        name: info.name,
        entries: info.entries,
        size_bytes: Some(info.size_bytes),
        created_at: info.created_at.map(Into::into),
        shard: None,
    }
}
