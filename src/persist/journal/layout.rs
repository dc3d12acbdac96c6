//! The bytes of a segment's header, sync marks and changes. docs/formats.md describes them.

use std::io;

use serde::{Deserialize, Serialize, Serializer};

use crate::cache::UnixNanos;
use crate::persist::codec;
use crate::persist::error::SnapshotError;
use crate::persist::frame::{Fields, Format, FrameBuf, HEAD_LEN, Kind, PREAMBLE_LEN};

pub const FORMAT: Format = Format { magic: *b"WARMJRNL", version: 3, name: "journal" };
/// What is written until a change has tags, so that earlier releases can read it.
const WITHOUT_TAGS: Format = Format { version: 2, ..FORMAT };

/// A point in the history: the end of a segment or, with a length of zero, a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub sequence: u64,
    pub len: u64,
}

const HEADER_LEN: usize = HEAD_LEN + 17;
pub const MARK_LEN: usize = HEAD_LEN + 16;
pub const MARKS: usize = 2;

/// A segment's header names the position that it continues from, so recovery can tell if the
/// previous file is missing or short. `None` means that it starts from an empty cache.
///
/// This is all that comes before the blocks, with the marks left blank.
pub fn encode_start(follows: Option<Position>, takes_tags: bool) -> io::Result<Vec<u8>> {
    let Position { sequence, len } = follows.unwrap_or(Position { sequence: 0, len: 0 });
    let fields: [&[u8]; _] =
        [&[follows.is_some().into()], &sequence.to_le_bytes(), &len.to_le_bytes()];
    let mut bytes = if takes_tags { FORMAT } else { WITHOUT_TAGS }.with_header(&fields)?;
    bytes.extend([0; MARKS * MARK_LEN]);
    Ok(bytes)
}

pub fn decode_header(mut fields: Fields<'_>) -> Result<Option<Position>, SnapshotError> {
    let continues = fields.u8()? != 0;
    Ok(continues.then_some(Position { sequence: fields.u64()?, len: fields.u64()? }))
}

/// How much of a segment is on the disk for certain. A bad block before that point is damage, and
/// one after it is what a crash leaves.
#[derive(Clone, Copy, Debug)]
pub(crate) struct SyncMark {
    pub len: u64,
    /// When the last of those blocks was written.
    pub written_at: UnixNanos,
}

impl SyncMark {
    /// Returns where in the file the bytes of the mark with this index go.
    pub(super) fn encode(self, index: usize) -> io::Result<(u64, Vec<u8>)> {
        let offset = (PREAMBLE_LEN + HEADER_LEN + index * MARK_LEN) as u64;
        let mut frame = FrameBuf::with_capacity(MARK_LEN);
        frame.tail().extend([self.len, self.written_at.0].map(u64::to_le_bytes).as_flattened());
        Ok((offset, frame.seal(Kind::SyncMark, offset)?.to_vec()))
    }

    pub(super) fn decode(mut fields: Fields<'_>) -> Result<Self, SnapshotError> {
        Ok(Self { len: fields.u64()?, written_at: UnixNanos(fields.u64()?) })
    }
}

/// What a write did, with conditions and TTLs resolved, so that replaying it over a snapshot that
/// already has it does no harm. The order of the variants and fields is part of the format.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) enum Change<'a> {
    Put {
        key: &'a str,
        #[serde(borrow, serialize_with = "as_bytes")]
        value: Option<&'a [u8]>,
        /// Nanoseconds since 1970.
        expires_at: Option<u64>,
    },
    Remove {
        key: &'a str,
    },
    /// Keys under `prefix` and, unless `slots` is empty, in one of those out of `slot_count`.
    Clear {
        prefix: &'a str,
        slot_count: u32,
        slots: Vec<u32>,
    },
    Resize {
        max_capacity: u64,
        max_bytes: u64,
    },
    /// As a put, but a present key keeps its place in the order. It carries the value, because a
    /// replay may already have dropped the key at its old deadline.
    SetTtl {
        key: &'a str,
        #[serde(borrow, serialize_with = "as_bytes")]
        value: Option<&'a [u8]>,
        expires_at: Option<u64>,
    },
    /// A put with tags or, if it keeps the key's place, a TTL change of an entry that has some.
    Tagged {
        key: &'a str,
        #[serde(borrow, serialize_with = "as_bytes")]
        value: Option<&'a [u8]>,
        expires_at: Option<u64>,
        #[serde(serialize_with = "tags_as_bytes")]
        tags: &'a [u8],
        keeps_place: bool,
    },
    /// Removes the entries that have any of these tags.
    Invalidate {
        #[serde(serialize_with = "tags_as_bytes")]
        tags: &'a [u8],
    },
    /// The same in some slots only, as in `0-99/4096`. Slots that cannot be read stand for all.
    InvalidateIn {
        #[serde(serialize_with = "tags_as_bytes")]
        tags: &'a [u8],
        slots: String,
    },
}

impl<'a> Change<'a> {
    pub fn tags(&self) -> Option<&'a [u8]> {
        match *self {
            Self::Tagged { tags, .. } | Self::InvalidateIn { tags, .. } => Some(tags),
            Self::Invalidate { tags } => Some(tags),
            _ => None,
        }
    }
}

fn tags_as_bytes<S: Serializer>(tags: &&[u8], serializer: S) -> Result<S::Ok, S::Error> {
    serializer.serialize_bytes(tags)
}

/// The same bytes as serde's default, in one copy instead of one call for each.
fn as_bytes<S: Serializer>(value: &Option<&[u8]>, serializer: S) -> Result<S::Ok, S::Error> {
    value.map(codec::RawBytes).serialize(serializer)
}
