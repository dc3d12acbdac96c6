//! From an operation back to a pipeline's request, for the shard that has its key.

use std::time::Duration;

use bytes::Bytes;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};

use super::pipeline_requests::PendingReply;
use crate::rpc::proto::condition::Kind;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::put_request::Payload;
use crate::rpc::{duration_to_proto, proto};
use crate::server::grpc::replies::ReplyFormat;
use crate::server::grpc::wire::prefix;
use crate::server::net::SMALL_MESSAGE_LEN;
use crate::store::{Condition, GetOptions, NO_EXPIRY, Op, Record};

/// The numbers of PipelineRequest.put, and of PutRequest.value.
const PUT: u32 = 2;
const VALUE: u32 = 2;

/// Framed requests. A large value is not copied.
#[derive(Default)]
pub(super) struct Requests {
    pieces: Vec<Bytes>,
    small: Vec<u8>,
}

impl Requests {
    pub fn push(&mut self, op: &Op, reply: &PendingReply) {
        match (operation(op, reply), op) {
            (Operation::Put(put), Op::Put { record, .. }) if put.payload.is_none() => {
                self.push_put(&put, record)
            }
            (operation, _) => {
                self.small.extend(prefix(operation.encoded_len()));
                operation.encode(&mut self.small);
            }
        }
    }

    fn push_put(&mut self, put: &proto::PutRequest, record: &Record) {
        let (value, field_len) =
            (record.as_ref(), |len: usize| 1 + encoded_len_varint(len as u64) + len);
        let len = put.encoded_len() + field_len(value.len());
        self.small.extend(prefix(field_len(len)));
        self.begin_field(PUT, len);
        put.encode_raw(&mut self.small);
        self.begin_field(VALUE, value.len());
        if value.len() > SMALL_MESSAGE_LEN {
            self.pieces.extend([
                std::mem::take(&mut self.small).into(),
                Bytes::from_owner(record.clone()),
            ]);
        } else {
            self.small.extend_from_slice(value);
        }
    }

    fn begin_field(&mut self, number: u32, len: usize) {
        encode_key(number, WireType::LengthDelimited, &mut self.small);
        encode_varint(len as u64, &mut self.small);
    }

    pub fn finish(mut self) -> Vec<Bytes> {
        self.pieces.extend((!self.small.is_empty()).then(|| self.small.into()));
        self.pieces
    }
}

/// A put is given no value, unless that is null.
fn operation(op: &Op, reply: &PendingReply) -> Operation {
    let ReplyFormat { with_entry: return_previous, as_text } = match *reply {
        PendingReply::Put(format) | PendingReply::Remove(format) => format,
        PendingReply::Get { as_text } => ReplyFormat { with_entry: true, as_text },
        _ => ReplyFormat { with_entry: false, as_text: false },
    };
    let (key, time) = (op.key().to_owned(), |time: Option<Duration>| time.map(duration_to_proto));
    let ttl_of =
        |ttl: Option<Duration>| (time(ttl.filter(|&it| it != NO_EXPIRY)), ttl == Some(NO_EXPIRY));
    match op {
        Op::Peek { .. } if matches!(reply, PendingReply::Contains) => {
            Operation::Contains(proto::ContainsRequest { key })
        }
        Op::Peek { .. } => {
            Operation::Get(proto::GetRequest { key, as_text, peek: true, ..Default::default() })
        }
        Op::Get { options, .. } => {
            let GetOptions { extend_ttl, lease, refresh_before, .. } =
                options.as_deref().copied().unwrap_or_default();
            Operation::Get(proto::GetRequest {
                key,
                as_text,
                extend_ttl: time(extend_ttl),
                lease: time(lease),
                refresh_before: time(Some(refresh_before).filter(|it| !it.is_zero())),
                ..Default::default()
            })
        }
        &Op::Put { ref record, ttl, keep_ttl, .. } => {
            let ((ttl, no_expiry), tags) = (ttl_of(ttl), record.tags().to_strings());
            let (payload, condition) =
                (record.value().is_none().then_some(Payload::IsNull(true)), condition(op));
            Operation::Put(proto::PutRequest {
                key,
                payload,
                ttl,
                condition,
                return_previous,
                as_text,
                keep_ttl,
                tags,
                no_expiry,
            })
        }
        Op::Remove { .. } => Operation::Remove(proto::RemoveRequest {
            key,
            condition: condition(op),
            return_previous,
            as_text,
        }),
        &Op::SetTtl { ttl, .. } => Operation::SetTtl(proto::SetTtlRequest { key, ttl: time(ttl) }),
        &Op::Increment { delta, ttl, if_present, .. } => {
            let (ttl, no_expiry) = ttl_of(ttl);
            Operation::Increment(proto::IncrementRequest {
                key,
                delta: Some(delta),
                ttl,
                if_present,
                no_expiry,
            })
        }
        &Op::SetLease { token: lease_token, time: Duration::ZERO, .. } => {
            Operation::ReleaseLease(proto::ReleaseLeaseRequest { key, lease_token })
        }
        &Op::SetLease { token: lease_token, time: lease, .. } => {
            Operation::RenewLease(proto::RenewLeaseRequest {
                key,
                lease_token,
                lease: time(Some(lease)),
            })
        }
        Op::Invalidate { tags, .. } => {
            Operation::InvalidateTags(invalidation(tags.tags().to_strings()))
        }
    }
}

/// It has been checked here, and each shard is sent it.
pub(super) fn invalidation(tags: Vec<String>) -> proto::InvalidateTagsRequest {
    proto::InvalidateTagsRequest { tags, to_every_slot: true }
}

fn condition(op: &Op) -> Option<proto::Condition> {
    let kind = match op.condition()? {
        Condition::Absent => Kind::Absent(true),
        Condition::Present => Kind::Present(true),
        Condition::Equals(bytes) => Kind::Equals(bytes.clone()),
        &Condition::Lease(token) => Kind::LeaseToken(token),
    };
    Some(proto::Condition { kind: Some(kind) })
}
