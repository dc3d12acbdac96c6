//! Writing replies. prost writes all but those to gets, whose values are sent without a copy.

use bytes::{Buf, Bytes};
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};

use super::framing::{PREFIX_LEN, prefix};
use crate::cache::Clock;
use crate::rpc::duration_to_proto;
use crate::rpc::proto::IncrementResponse;
use crate::server::net::{Output, SMALL_MESSAGE_LEN};
use crate::store::{Entry, LeaseAnswer, Outcome, Record};

/// A smaller value costs less to copy than to keep track of.
const ATTACHED_LEN: usize = 2 << 10;

// The field numbers in cache.proto, which are all below 16 and so take one byte.
/// PipelineResponse.get, and BatchGetResponse.results.
const GET_RESPONSE: u32 = 1;
const FOUND: u32 = 1;
const ENTRY: u32 = 2;
const LEASE_TOKEN: u32 = 3;
const LOADING: u32 = 4;
const VALUE: u32 = 2;
const TEXT: u32 = 3;
const IS_NULL: u32 = 4;
const TTL: u32 = 5;
/// In PipelineResponse.
const INCREMENT: u32 = 6;
const BATCH: u32 = 15;
const TRUE_LEN: usize = 2;

#[inline]
pub(crate) fn message(output: &mut Output, reply: &impl Message) {
    let len = reply.encoded_len();
    output.bytes.reserve(PREFIX_LEN + len);
    output.bytes.extend(prefix(len));
    reply.encode_raw(&mut output.bytes);
}

pub(crate) struct GetReply {
    found: Option<Found>,
    /// The field and its number on the wire, if a lease was needed.
    lease: Option<(u32, u64)>,
}

struct Found {
    record: Record,
    /// The field that the value goes in.
    field: u32,
    ttl: Option<prost_types::Duration>,
    entry_len: usize,
}

impl GetReply {
    #[inline]
    pub fn new(Outcome { found, lease, .. }: Outcome, as_text: bool, clock: &Clock) -> Self {
        let lease = lease.map(|lease| match lease {
            LeaseAnswer::Granted(token) => (LEASE_TOKEN, token),
            LeaseAnswer::Loading(_) => (LOADING, true.into()),
        });
        let found = found.map(|Entry { record, deadline }| {
            let (field, payload_len) = match record.value() {
                None => (IS_NULL, TRUE_LEN),
                Some(value) if as_text && str::from_utf8(value).is_ok() => {
                    (TEXT, field_len(value.len()))
                }
                Some(value) => (VALUE, field_len(value.len())),
            };
            let ttl = clock.remaining(deadline).map(duration_to_proto);
            let entry_len = payload_len + ttl.map_or(0, |ttl| field_len(ttl.encoded_len()));
            Found { record, field, ttl, entry_len }
        });
        Self { found, lease }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.found.as_ref().map_or(0, |found| TRUE_LEN + field_len(found.entry_len))
            + self.lease.map_or(0, |(_, number)| 1 + encoded_len_varint(number))
    }

    /// As a field of a pipeline's or a batch's response.
    #[inline]
    pub fn nested_len(&self) -> usize {
        field_len(self.len())
    }

    #[inline]
    pub fn write_nested(self, output: &mut Output) {
        begin_field(GET_RESPONSE, self.len(), &mut output.bytes);
        self.write(output);
    }

    #[inline]
    pub fn write(self, output: &mut Output) {
        if let Some(found) = self.found {
            found.write(output);
        }
        if let Some((field, number)) = self.lease {
            prost::encoding::uint64::encode(field, &number, &mut output.bytes);
        }
    }
}

impl Found {
    #[inline]
    fn write(self, output: &mut Output) {
        let Self { record, field, ttl, entry_len } = self;
        let value_len = record.as_ref().len();
        let is_attached = value_len >= ATTACHED_LEN;
        let bytes = &mut output.bytes;
        prost::encoding::bool::encode(FOUND, &true, bytes);
        begin_field(ENTRY, entry_len, bytes);
        if field == IS_NULL {
            prost::encoding::bool::encode(IS_NULL, &true, bytes);
        } else {
            begin_field(field, value_len, bytes);
        }
        if is_attached {
            output.attach(Bytes::from_owner(record));
        } else {
            bytes.extend_from_slice(record.as_ref());
        }
        if let Some(ttl) = ttl {
            prost::encoding::message::encode(TTL, &ttl, &mut output.bytes);
        }
    }
}

/// Begins a message of `len` bytes, with room for those that will be copied.
#[inline]
pub(crate) fn begin_message(output: &mut Output, len: usize) {
    output.bytes.reserve(PREFIX_LEN + if len < ATTACHED_LEN { len } else { 64 });
    output.bytes.extend(prefix(len));
}

/// Frames a pipeline's replies. Each is a message of its own, unless it answers part of a batch.
#[derive(Default)]
pub(crate) struct PipelineFramer {
    /// For the batch message being filled: its prefix's position, and the output's length after it.
    open: Option<(usize, usize)>,
}

impl PipelineFramer {
    /// A batch's replies are split into messages of this size, which all gRPC clients accept.
    const BATCH_LEN: usize = 1 << 20;

    /// Begins a `PipelineResponse` of `len` bytes.
    #[inline]
    pub fn begin(&mut self, output: &mut Output, len: usize, is_batched: bool) {
        if let Some((_, start)) = self.open
            && (!is_batched || output.remaining() - start + field_len(len) > Self::BATCH_LEN)
        {
            self.end(output);
        }
        if !is_batched {
            return begin_message(output, len);
        }
        self.open.get_or_insert_with(|| {
            output.bytes.extend(prefix(0));
            (output.bytes.len() - PREFIX_LEN, output.remaining())
        });
        begin_field(BATCH, len, &mut output.bytes);
    }

    /// Going through the enum of all replies would cost an increment 3% more instructions.
    #[inline]
    pub fn write_increment(&mut self, to: &mut Output, reply: &IncrementResponse, batched: bool) {
        let len = reply.encoded_len();
        self.begin(to, field_len(len), batched);
        begin_field(INCREMENT, len, &mut to.bytes);
        reply.encode_raw(&mut to.bytes);
    }

    /// For a `PipelineResponse` that another node has encoded.
    pub fn pass_on(&mut self, output: &mut Output, reply: Bytes, is_batched: bool) {
        self.begin(output, reply.len(), is_batched);
        if reply.len() < SMALL_MESSAGE_LEN {
            output.bytes.extend_from_slice(&reply)
        } else {
            output.attach(reply)
        }
    }

    /// Call this after a batch's last reply, and before the output is sent.
    #[inline]
    pub fn end(&mut self, output: &mut Output) {
        if let Some((at, start)) = self.open.take() {
            let prefix = prefix(output.remaining() - start);
            output.bytes[at..at + PREFIX_LEN].copy_from_slice(&prefix);
        }
    }
}

#[inline]
fn field_len(len: usize) -> usize {
    1 + encoded_len_varint(len as u64) + len
}

#[inline]
fn begin_field(number: u32, len: usize, bytes: &mut Vec<u8>) {
    encode_key(number, WireType::LengthDelimited, bytes);
    encode_varint(len as u64, bytes);
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;
    use crate::cache::Moment;
    use crate::rpc::proto::pipeline_response::Result as Reply;
    use crate::rpc::proto::{GetResponse, PipelineResponse};
    use crate::server::grpc::replies;

    #[test]
    fn gets_come_out_as_prost_writes_them() {
        let clock = Clock::manual();
        let deadlines = [1, 1_500_000_000, u64::MAX / 4].map(Duration::from_nanos);
        let deadlines = deadlines.map(|ttl| clock.deadline(Some(ttl)));
        let lens = [0, 1, 120, 127, 128, ATTACHED_LEN - 1, ATTACHED_LEN, 16_384, 3 << 20];
        let values = lens.into_iter().flat_map(|len| [b'a', 0xff].map(|it| Some(vec![it; len])));
        let mut found = vec![None];
        for value in values.chain([None]) {
            let record = Record::new("key", value.as_deref()).unwrap();
            for deadline in deadlines.into_iter().chain([Moment::NEVER]) {
                found.push(Some(Entry { record: record.clone(), deadline }));
            }
        }
        for as_text in [false, true] {
            let (mut ours, mut prosts) = (Output::default(), Output::default());
            for (found, lease_token) in found.iter().zip([0, 1, u64::MAX].into_iter().cycle()) {
                let lease = (lease_token > 0).then_some(LeaseAnswer::Granted(lease_token));
                let outcome =
                    Outcome { applied: false, found: found.clone(), lease, is_unconfirmed: false };
                let reply = GetReply::new(outcome, as_text, &clock);
                begin_message(&mut ours, reply.nested_len());
                reply.write_nested(&mut ours);
                let entry = found.clone().map(|found| replies::entry(found, as_text, &clock));
                let get =
                    GetResponse { found: entry.is_some(), entry, lease_token, loading: false };
                let result = Some(Reply::Get(get));
                message(&mut prosts, &PipelineResponse { result, batch: Vec::new() });
            }
            assert!(ours.copy_to_bytes(ours.remaining()) == prosts.bytes);
        }
    }
}
