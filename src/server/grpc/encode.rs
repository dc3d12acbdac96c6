//! Writing replies. prost writes all but those to gets, whose values are sent without a copy.

use bytes::Bytes;
use prost::Message;
use prost::encoding::{WireType, encode_key, encode_varint, encoded_len_varint};

use super::framing::{PREFIX_LEN, prefix};
use crate::cache::Clock;
use crate::rpc::duration_to_proto;
use crate::server::net::Output;
use crate::store::{Entry, Record};

/// A smaller value costs less to copy than to keep track of.
const ATTACHED_LEN: usize = 2 << 10;

// The field numbers in cache.proto, which are all below 16 and so take one byte.
/// PipelineResponse.get, and BatchGetResponse.results.
const GET_RESPONSE: u32 = 1;
const FOUND: u32 = 1;
const ENTRY: u32 = 2;
const VALUE: u32 = 2;
const TEXT: u32 = 3;
const IS_NULL: u32 = 4;
const TTL: u32 = 5;
const TRUE_LEN: usize = 2;

#[inline]
pub(super) fn message(output: &mut Output, reply: &impl Message) {
    let len = reply.encoded_len();
    output.bytes.reserve(PREFIX_LEN + len);
    output.bytes.extend(prefix(len));
    reply.encode_raw(&mut output.bytes);
}

/// A `GetResponse`.
pub(super) struct GetReply(Option<Found>);

struct Found {
    record: Record,
    /// The field that the value goes in.
    field: u32,
    ttl: Option<prost_types::Duration>,
    entry_len: usize,
}

impl GetReply {
    #[inline]
    pub fn new(found: Option<Entry>, as_text: bool, clock: &Clock) -> Self {
        Self(found.map(|Entry { record, deadline }| {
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
        }))
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.0.as_ref().map_or(0, |found| TRUE_LEN + field_len(found.entry_len))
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
        let Some(Found { record, field, ttl, entry_len }) = self.0 else { return };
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
pub(super) fn begin_message(output: &mut Output, len: usize) {
    output.bytes.reserve(PREFIX_LEN + if len < ATTACHED_LEN { len } else { 64 });
    output.bytes.extend(prefix(len));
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

    use bytes::Buf;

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
            for found in &found {
                let reply = GetReply::new(found.clone(), as_text, &clock);
                begin_message(&mut ours, reply.nested_len());
                reply.write_nested(&mut ours);
                let entry = found.clone().map(|found| replies::entry(found, as_text, &clock));
                let result = Some(Reply::Get(GetResponse { found: entry.is_some(), entry }));
                message(&mut prosts, &PipelineResponse { result });
            }
            assert!(ours.copy_to_bytes(ours.remaining()) == prosts.bytes);
        }
    }
}
