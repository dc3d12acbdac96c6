//! Decoding batches. Their items are counted first, since millions of empty ones would take gigabytes.

use bytes::{Buf, Bytes};
use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tokio::sync::SemaphorePermit;
use tonic::Status;

use crate::rpc::MAX_BATCH_LEN;
use crate::server::grpc::wire::{Call, Message};
use crate::server::role::Node;

/// The field of the items in BatchGetRequest and its like, and in PipelineRequest.
const ITEMS: u32 = 1;
const PIPELINE_BATCH: u32 = 15;

/// A BatchPutRequest whose puts are still encoded. Decoded all at once, their tags would take ten
/// times the memory.
#[derive(prost::Message)]
pub(super) struct EncodedPuts {
    #[prost(bytes = "bytes", repeated, tag = "1")]
    pub puts: Vec<Bytes>,
}

/// `field` names the items. Hold the permit until the reply is made.
pub(super) async fn decode_batch<'a, T: prost::Message + Default>(
    node: &'a Node,
    call: &mut Call<'_>,
    field: &str,
    message: &mut Message,
) -> Result<(T, Option<SemaphorePermit<'a>>), Status> {
    let mut turn = None;
    if message.bytes.len() > 2 * MAX_BATCH_LEN || node.memory.is_some() {
        let count = count(&message.bytes, ITEMS);
        check_count(field, count)?;
        turn = call.stream.wait(node.admission.turn_for_batch(count)).await?;
        call.stream.check_wanted()?;
    }
    Ok((message.decode()?, turn))
}

#[inline]
pub(super) fn has_pipeline_batch(message: &[u8]) -> bool {
    field_numbers(message).any(|number| number == PIPELINE_BATCH)
}

/// The requests in a `PipelineRequest`'s batch, still encoded.
pub(super) struct PipelineBatch(Bytes);

impl PipelineBatch {
    pub fn new(message: Bytes) -> Result<Self, Status> {
        check_count("batch", count(&message, PIPELINE_BATCH))?;
        let mut rest = &message[..];
        while !rest.is_empty() {
            next_item(&mut rest).ok_or_else(|| {
                Status::invalid_argument("batch: its message must hold nothing else")
            })?;
        }
        Ok(Self(message))
    }

    /// Also tells whether it is the last.
    #[inline]
    pub fn next(&mut self) -> Option<(Bytes, bool)> {
        let mut rest = &self.0[..];
        let len = next_item(&mut rest)?.len();
        self.0.advance(self.0.len() - rest.len() - len);
        Some((self.0.split_to(len), self.0.is_empty()))
    }
}

#[inline]
fn next_item<'a>(rest: &mut &'a [u8]) -> Option<&'a [u8]> {
    if let Some((PIPELINE_BATCH, item, after)) = short_field(rest) {
        *rest = after;
        return Some(item);
    }
    let is_item =
        !rest.is_empty() && decode_key(rest).ok()? == (PIPELINE_BATCH, WireType::LengthDelimited);
    let len = is_item.then(|| decode_varint(rest).ok())??;
    rest.split_off(..usize::try_from(len).ok()?)
}

pub(super) fn count(message: &[u8], field: u32) -> usize {
    field_numbers(message).filter(|&number| number == field).count()
}

/// The numbers of a message's fields, up to and including the first one that is cut short.
#[inline]
fn field_numbers(mut message: &[u8]) -> impl Iterator<Item = u32> {
    std::iter::from_fn(move || {
        if message.is_empty() {
            return None;
        }
        if let Some((number, _, after)) = short_field(message) {
            message = after;
            return Some(number);
        }
        let (number, wire_type) = decode_key(&mut message).ok()?;
        if skip_field(wire_type, number, &mut message, DecodeContext::default()).is_err() {
            message = &[];
        }
        Some(number)
    })
}

/// The first field's number and contents, and what follows it, if it is of the usual kind: one with a
/// low number and a length under 16 KiB. It is quicker than prost's general way.
#[inline(always)]
fn short_field(message: &[u8]) -> Option<(u32, &[u8], &[u8])> {
    let (key, len, rest) = match *message {
        [key @ 8..0x80, low @ 0..0x80, ref rest @ ..] => (key, usize::from(low), rest),
        [key @ 8..0x80, low, high @ 0..0x80, ref rest @ ..] => {
            (key, usize::from(low & 0x7f) | usize::from(high) << 7, rest)
        }
        _ => return None,
    };
    let (contents, after) = rest.split_at_checked(len)?;
    (key & 7 == WireType::LengthDelimited as u8).then_some((u32::from(key >> 3), contents, after))
}

fn check_count(field: &str, count: usize) -> Result<(), Status> {
    if count > MAX_BATCH_LEN {
        return Err(Status::resource_exhausted(format!(
            "{field}: a batch holds at most {MAX_BATCH_LEN} items, but {count} were given"
        )));
    }
    Ok(())
}
