//! Checks the reading of requests against a plain reading of the same bytes, for the fuzzer and
//! for a property test.

use bytes::Bytes;
use prost::Message;

use super::assembly::{Assembly, RequestKind};
use super::compression::Encoding;
use super::framing::{Deframer, Framed, PREFIX_LEN};
use super::headers::parse_timeout;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::put_request::Payload;
use crate::rpc::proto::{PipelineRequest, PutRequest};
use crate::store::Record;

const LONGEST: usize = 1 << 20;

/// Panics unless `body`, arriving in pieces of these lengths over and over, gives the messages that
/// it holds. Returns how many puts went straight into a record.
pub(crate) fn check_framing(body: &[u8], piece_lens: &[usize]) -> usize {
    parse_timeout(body);
    let (expected, is_whole) = split_plainly(body);
    let mut filled = 0;
    for kind in [RequestKind::Put, RequestKind::Pipeline, RequestKind::Other] {
        let (received, deframer) = receive(kind, body, piece_lens);
        assert_eq!((received.len(), deframer.is_between_messages()), (expected.len(), is_whole));
        for ((flag, bytes, record), expected) in received.into_iter().zip(&expected) {
            assert_eq!(flag, expected.0);
            filled += usize::from(record.is_some());
            match record {
                Some(record) => {
                    assert_eq!(decode(kind, &bytes, Some(record)), decode(kind, expected.1, None))
                }
                None => assert_eq!(bytes, expected.1),
            }
        }
    }
    for (flag, bytes) in expected {
        for encoding in [Encoding::Gzip, Encoding::Deflate] {
            let mut inflated = Vec::new();
            let _ = encoding.inflater(flag, bytes).and_then(|mut it| it.step(&mut inflated, 4096));
            assert!(inflated.len() <= 4096);
        }
    }
    filled
}

/// The messages with their flags, and whether nothing is left over.
fn split_plainly(mut body: &[u8]) -> (Vec<(u8, &[u8])>, bool) {
    let mut messages = Vec::new();
    while let Some((&[flag, a, b, c, d], rest)) = body.split_first_chunk::<PREFIX_LEN>()
        && let Some((message, rest)) =
            rest.split_at_checked(u32::from_be_bytes([a, b, c, d]) as usize)
    {
        messages.push((flag, message));
        body = rest;
    }
    (messages, body.is_empty())
}

type Received = Vec<(u8, Bytes, Option<Record>)>;

fn receive(kind: RequestKind, body: &[u8], piece_lens: &[usize]) -> (Received, Deframer) {
    let (mut body, mut lens) = (Bytes::copy_from_slice(body), piece_lens.iter().cycle());
    let (mut deframer, mut arriving, mut received) = (Deframer::default(), None, Vec::new());
    while !body.is_empty() {
        let mut piece = body.split_to(body.len().min(*lens.next().unwrap_or(&usize::MAX)));
        while let (plain_len, Some(framed)) =
            (deframer.plain_len(&piece), deframer.next(&mut piece))
        {
            if let Some(len) = plain_len {
                assert!(matches!(&framed, Framed::Whole { flag: 0, bytes } if bytes.len() == len));
            }
            match framed {
                Framed::Whole { flag, bytes } => received.push((flag, bytes, None)),
                Framed::Begun { flag, len } => {
                    arriving = (len <= LONGEST).then(|| (flag, Assembly::new(kind, len)));
                }
                Framed::Piece { bytes, is_last } => {
                    arriving.iter_mut().for_each(|(_, assembly)| assembly.push(bytes.clone()));
                    if let Some((flag, assembly)) = arriving.take_if(|_| is_last) {
                        let (bytes, record) = assembly.finish();
                        received.push((flag, bytes, record));
                    }
                }
            }
        }
    }
    (received, deframer)
}

/// With the key and the value from `record`, as the server takes them.
fn decode(kind: RequestKind, bytes: &[u8], record: Option<Record>) -> Option<PutRequest> {
    let mut put = match kind {
        RequestKind::Pipeline => match PipelineRequest::decode(bytes).ok()?.operation {
            Some(Operation::Put(put)) => put,
            other => panic!("{other:?} was taken for a put"),
        },
        _ => PutRequest::decode(bytes).ok()?,
    };
    if let Some(record) = record {
        assert_eq!((&put.key[..], put.payload), (record.key(), Some(Payload::Value(Bytes::new()))));
        put.payload = Some(Payload::Value(Bytes::from_owner(record)));
    }
    Some(put)
}

#[cfg(test)]
#[test]
fn puts_read_the_same_however_they_are_cut_or_spoilt() {
    use rand::prelude::*;

    let (mut random, mut filled) = (SmallRng::seed_from_u64(1), 0);
    for _ in 0..3000 {
        let mut body = Vec::new();
        for _ in 0..3 {
            let value = vec![random.random(); *[0, 5, 300, 20_000].choose(&mut random).unwrap()];
            let (key, payload) =
                ("k".repeat(random.random_range(0..3)), Some(Payload::Value(value.into())));
            let ttl = random.random::<bool>().then(Default::default);
            let mut put = PutRequest { key, payload, ttl, ..Default::default() }.encode_to_vec();
            // A second key, a second payload, an unknown field and a broken one.
            let tails: [&[u8]; 6] = [b"", b"", b"\x0a\x01x", b"\x20\x01", b"\x78\x01", b"\x2a\x09"];
            put.extend(*tails.choose(&mut random).unwrap());
            let mut message = Vec::new();
            match random.random() {
                true => prost::encoding::bytes::encode(2, &put, &mut message),
                false => message = put,
            }
            if random.random_ratio(1, 4) {
                let at = random.random_range(0..message.len().min(12));
                message[at] = random.random();
            }
            body.extend(super::framing::prefix(message.len()).into_iter().chain(message));
        }
        body.truncate(body.len() - random.random_range(0..2));
        let lens = [8, 40, 30_000].map(|longest| random.random_range(1..longest));
        filled += check_framing(&body, &lens);
    }
    assert!(filled > 100, "{filled}");
}
