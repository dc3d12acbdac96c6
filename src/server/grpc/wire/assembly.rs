//! Joining a message that arrives in pieces. A put's value goes straight into its record, which
//! saves one of the three copies of a large value.

use bytes::Bytes;
use prost::encoding::{
    DecodeContext, WireType, decode_key, decode_varint, encode_varint, skip_field,
};

use crate::store::{Record, UnfilledRecord};

// The first bytes of these fields of cache.proto.
const PIPELINE_PUT: u8 = 2 << 3 | WireType::LengthDelimited as u8;
const KEY: u8 = 1 << 3 | WireType::LengthDelimited as u8;
const VALUE: u8 = 2 << 3 | WireType::LengthDelimited as u8;
/// PutRequest's fields up to this one are its key and its payloads.
const LAST_PAYLOAD: u32 = 4;

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum RequestKind {
    Put,
    Pipeline,
    Other,
}

pub(super) struct Assembly {
    kind: RequestKind,
    len: usize,
    /// The message, but for a value that goes into `put`.
    bytes: Vec<u8>,
    put: Option<Put>,
    /// The whole message, if it came in one piece.
    whole: Option<Bytes>,
}

struct Put {
    record: UnfilledRecord,
    /// Where the key's field begins and ends in `bytes`, and where the value was cut out.
    key_start: usize,
    key_end: usize,
    value_at: usize,
}

impl Assembly {
    pub fn new(kind: RequestKind, len: usize) -> Self {
        Self { kind, len, bytes: Vec::new(), put: None, whole: None }
    }

    pub fn push(&mut self, piece: Bytes) {
        if piece.len() == self.len {
            self.whole = Some(piece);
            return;
        }
        let mut rest = &piece[..];
        if self.bytes.is_empty() {
            self.put = self.find_put(rest);
            let (value_at, value_len) =
                self.put.as_ref().map_or((0, 0), |put| (put.value_at, put.record.missing()));
            self.bytes.reserve_exact(self.len - value_len);
            self.bytes.extend_from_slice(&rest[..value_at]);
            rest = &rest[value_at..];
        }
        if let Some(put) = &mut self.put {
            rest = put.record.fill(rest);
        }
        self.bytes.extend_from_slice(rest);
    }

    /// Looks for a key and then a value, as every protobuf library writes a put.
    fn find_put(&self, start: &[u8]) -> Option<Put> {
        let mut rest = start;
        let position = |rest: &[u8]| start.len() - rest.len();
        let is_put = match self.kind {
            RequestKind::Put => true,
            RequestKind::Pipeline => {
                field_len(PIPELINE_PUT, &mut rest)? == self.len - position(rest)
            }
            RequestKind::Other => false,
        };
        let key_start = is_put.then_some(position(rest))?;
        let key_len = field_len(KEY, &mut rest)?;
        let key = str::from_utf8(rest.split_off(..key_len)?).ok()?;
        let key_end = position(rest);
        let (value_len, value_at) = (field_len(VALUE, &mut rest)?, position(rest));
        let record =
            (value_len <= self.len - value_at).then(|| UnfilledRecord::new(key, value_len))??;
        Some(Put { record, key_start, key_end, value_at })
    }

    /// Call after the last piece. If a record is returned, it has the value, and the message none.
    pub fn finish(self) -> (Bytes, Option<Record>) {
        let Some(Put { record, key_start, key_end, value_at }) = self.put else {
            return (self.whole.unwrap_or_else(|| self.bytes.into()), None);
        };
        let record = record.finish().expect("the value lies within the message");
        let (head, tail) = self.bytes.split_at(value_at);
        if !leaves_key_and_value(tail) {
            return ([head, record.as_ref(), tail].concat().into(), None);
        }
        let put = [&head[key_start..key_end], &[VALUE, 0], tail].concat();
        let mut message = Vec::new();
        if self.kind == RequestKind::Pipeline {
            message.push(PIPELINE_PUT);
            encode_varint(put.len() as u64, &mut message);
        }
        message.extend(put);
        (message.into(), Some(record))
    }
}

/// What goes between a put and its record's value, to put the value back.
pub(super) fn before_value(record: &Record) -> Bytes {
    let mut start = vec![VALUE];
    encode_varint(record.as_ref().len() as u64, &mut start);
    start.into()
}

/// Takes the start of a field, if it is the one expected.
fn field_len(first_byte: u8, bytes: &mut &[u8]) -> Option<usize> {
    bytes.split_off_first().filter(|&&byte| byte == first_byte)?;
    decode_varint(bytes).ok()?.try_into().ok()
}

/// Whether `fields` has no key or payload. In protobuf, a later one would replace the first.
fn leaves_key_and_value(mut fields: &[u8]) -> bool {
    while let Ok((number, wire_type)) = decode_key(&mut fields) {
        let skipped = skip_field(wire_type, number, &mut fields, DecodeContext::default());
        if number <= LAST_PAYLOAD || skipped.is_err() {
            return false;
        }
    }
    fields.is_empty()
}
