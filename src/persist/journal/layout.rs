//! The bytes of a segment's header and changes. docs/formats.md describes them.

use serde::{Deserialize, Serialize, Serializer};

use crate::cache::UnixNanos;
use crate::persist::codec;
use crate::persist::error::SnapshotError;
use crate::persist::frame::{Fields, Format, FrameBuf};

pub const FORMAT: Format = Format { magic: *b"WARMJRNL", version: 1, name: "journal" };

/// A point in the history: the end of a segment or, with a length of zero, a snapshot.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Position {
    pub sequence: u64,
    pub len: u64,
}

/// A segment's header names the position that it continues from, which exposes a missing or
/// shortened predecessor. `None` means that it starts from an empty cache.
pub fn encode_header(follows: Option<Position>, out: &mut Vec<u8>) {
    let Position { sequence, len } = follows.unwrap_or(Position { sequence: 0, len: 0 });
    out.push(follows.is_some().into());
    out.extend(sequence.to_le_bytes());
    out.extend(len.to_le_bytes());
}

pub fn decode_header(mut fields: Fields<'_>) -> Result<Option<Position>, SnapshotError> {
    let continues = fields.u8()? != 0;
    Ok(continues.then_some(Position { sequence: fields.u64()?, len: fields.u64()? }))
}

/// An effect, with conditions and TTLs resolved, so that replaying it over a snapshot that already
/// holds it does no harm. The order of the variants and fields is part of the format.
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
}

/// The same bytes as serde's default, in one copy instead of one call for each.
fn as_bytes<S: Serializer>(value: &Option<&[u8]>, serializer: S) -> Result<S::Ok, S::Error> {
    value.map(codec::RawBytes).serialize(serializer)
}

/// Changes that reach the journal together or not at all.
#[derive(Clone)]
pub(crate) struct Batch(pub(super) FrameBuf);

impl Batch {
    pub fn new(written_at: UnixNanos) -> Self {
        let mut frame = FrameBuf::with_capacity(4096);
        frame.tail().extend(written_at.0.to_le_bytes());
        Self(frame)
    }

    pub fn with(mut self, change: &Change<'_>) -> Self {
        self.push(change);
        self
    }

    #[inline]
    pub fn push(&mut self, change: &Change<'_>) {
        codec::encode(change, self.0.tail())
            .expect("strings and numbers always encode into memory");
    }

    /// The bytes that its changes take.
    pub fn len(&self) -> usize {
        self.0.payload_len() - size_of::<u64>()
    }
}
