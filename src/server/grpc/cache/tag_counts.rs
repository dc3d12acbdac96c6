//! Counting a request's tags before it is decoded, since millions of short ones would take gigabytes.

use prost::encoding::{DecodeContext, WireType, decode_key, decode_varint, skip_field};
use tonic::Status;

use super::batch::count;
use crate::persist::tags::TagList;
use crate::server::net::SMALL_MESSAGE_LEN;

/// Each is the numbers of the fields that lead from a request to its tags.
pub(super) const IN_PUT: &[&[u32]] = &[&[10]];
pub(super) const IN_INVALIDATION: &[&[u32]] = &[&[1]];
pub(super) const IN_PIPELINE: &[&[u32]] = &[&[2, 10], &[9, 1]];

#[inline(always)]
pub(super) fn check_tag_count(request: &[u8], paths: &[&[u32]]) -> Result<(), Status> {
    if request.len() <= SMALL_MESSAGE_LEN { Ok(()) } else { check_large(request, paths) }
}

fn check_large(request: &[u8], paths: &[&[u32]]) -> Result<(), Status> {
    let given = paths.iter().map(|path| count_at(request, path)).sum();
    TagList::check_count(given).map_err(Status::invalid_argument)
}

/// A message that is given several times is merged, so all of them count.
fn count_at(mut message: &[u8], path: &[u32]) -> usize {
    let [outer, _, ..] = *path else { return count(message, path[0]) };
    let mut total = 0;
    while !message.is_empty()
        && let Ok((number, wire_type)) = decode_key(&mut message)
    {
        let mut inner = message;
        let is_whole =
            skip_field(wire_type, number, &mut message, DecodeContext::default()).is_ok();
        if !is_whole {
            break;
        }
        if (number, wire_type) == (outer, WireType::LengthDelimited)
            && let Ok(len) = decode_varint(&mut inner)
        {
            total += count_at(&inner[..len as usize], &path[1..]);
        }
    }
    total
}
