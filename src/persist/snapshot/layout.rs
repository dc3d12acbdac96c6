//! The bytes of a snapshot's header and entries. docs/formats.md describes them.

use serde::de::DeserializeOwned;

use super::pairs::PairDecoder;
use crate::cache::{
    Encoding, Limits, Policy, PolicyHint, PolicySummary, Segment, Summary, UnixNanos, Update,
};
use crate::persist::error::SnapshotError;
use crate::persist::frame::{Fields, Format};
use crate::persist::tags::TagList;

/// The newest: it has tags, and no rounds.
pub const FORMAT: Format = Format { magic: *b"WARMSNAP", version: 5, name: "snapshot" };
/// It has rounds, in which a read is only a key, and may have tags.
pub const WITH_READS: Format = Format { version: 4, ..FORMAT };
/// What the library writes: it names its encoding, and has no rounds.
pub const WITH_ENCODING: Format = Format { version: 3, ..FORMAT };
pub const WITH_ROUNDS: Format = Format { version: 2, ..FORMAT };
/// What the server writes for a save without rounds or tags, so that every release can read it.
pub const PLAIN: Format = Format { version: 1, ..FORMAT };

/// The rounds that follow a snapshot's entries, by what they say of an entry that was read.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Rounds {
    /// Its value, as for a put. Earlier releases know only these, and no tags.
    ReadsAsPuts,
    ReadsAsKeys,
}

impl Rounds {
    pub(super) fn format(self) -> Format {
        match self {
            Self::ReadsAsPuts => WITH_ROUNDS,
            Self::ReadsAsKeys => WITH_READS,
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Header {
    pub created_at: UnixNanos,
    pub limits: Limits,
    pub entries: u64,
    /// Whether a weigher gave `max_weight` its meaning.
    pub weighed: bool,
    pub policy: Policy,
    /// W-TinyLFU's window, as a share of the cache.
    pub window_share: Option<f64>,
    /// `None` but in version 3, for bincode with no shape.
    pub encoding: Option<Encoding>,
    /// Whether its entries may have tags. Only the format's version tells.
    pub has_tags: bool,
}

impl Header {
    /// Makes it describe the cache after a round.
    pub fn update(&mut self, summary: &Summary) {
        (self.entries, self.limits) = (summary.len, summary.limits);
        self.window_share = summary.policy.map(|policy| policy.window_share);
    }

    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let Limits { max_capacity, max_weight } = self.limits;
        for field in [self.created_at.0, max_capacity, max_weight, self.entries] {
            out.extend(field.to_le_bytes());
        }
        out.push(self.weighed.into());
        out.push(match self.policy {
            Policy::Lru => 0,
            Policy::TinyLfu => 1,
        });
        out.extend(self.window_share.unwrap_or(0.0).to_le_bytes());
        out.extend(self.encoding.map(|encoding| match encoding {
            Encoding::Bincode => 0,
            Encoding::MessagePack => 1,
        }));
    }

    pub(super) fn decode(mut fields: Fields<'_>, version: u32) -> Result<Self, SnapshotError> {
        let created_at = UnixNanos(fields.u64()?);
        let limits = decode_limits(&mut fields)?;
        let (entries, weighed) = (fields.u64()?, fields.u8()? != 0);
        // The entries are in recency order under any policy, so an unknown one loads as LRU.
        let policy = if fields.u8()? == 1 { Policy::TinyLfu } else { Policy::Lru };
        let share = f64::from_bits(fields.u64()?);
        let window_share = (policy == Policy::TinyLfu).then_some(share);
        let encoding = match (version == WITH_ENCODING.version).then(|| fields.u8()).transpose()? {
            None => None,
            Some(0) => Some(Encoding::Bincode),
            Some(1) => Some(Encoding::MessagePack),
            Some(_) => return Err(fields.malformed("an unknown encoding")),
        };
        let has_tags = version >= WITH_READS.version;
        Ok(Self { created_at, limits, entries, weighed, policy, window_share, encoding, has_tags })
    }
}

fn decode_limits(fields: &mut Fields<'_>) -> Result<Limits, SnapshotError> {
    let limits = Limits { max_capacity: fields.u64()?, max_weight: fields.u64()? };
    if limits.max_capacity == 0 || limits.max_weight == 0 {
        return Err(fields.malformed("a limit of zero"));
    }
    Ok(limits)
}

/// The footer of a round of updates.
#[derive(Clone, Copy)]
pub(crate) struct RoundEnd {
    pub summary: Summary,
    pub is_last: bool,
}

impl RoundEnd {
    pub(super) fn encode(&self, out: &mut Vec<u8>) {
        let Summary { len, limits, policy } = self.summary;
        out.extend([self.is_last, policy.is_some()].map(u8::from));
        out.extend(
            [len, limits.max_capacity, limits.max_weight].map(u64::to_le_bytes).as_flattened(),
        );
        if let Some(PolicySummary { window_share, window_len, protected_len }) = policy {
            let fields = [window_share.to_bits(), window_len, protected_len];
            out.extend(fields.map(u64::to_le_bytes).as_flattened());
        }
    }

    pub(super) fn decode(mut fields: Fields<'_>) -> Result<Self, SnapshotError> {
        let (is_last, has_policy) = (fields.u8()? != 0, fields.u8()? != 0);
        let mut summary =
            Summary { len: fields.u64()?, limits: decode_limits(&mut fields)?, policy: None };
        if has_policy {
            summary.policy = Some(PolicySummary {
                window_share: f64::from_bits(fields.u64()?),
                window_len: fields.u64()?,
                protected_len: fields.u64()?,
            });
        }
        Ok(Self { summary, is_last })
    }
}

/// An entry as a snapshot holds it.
pub(crate) struct SnapshotEntry<K, V> {
    pub key: K,
    pub value: V,
    pub expires_at: Option<UnixNanos>,
    /// When it expires unless it is used.
    pub idle_until: Option<UnixNanos>,
    pub hint: Option<PolicyHint>,
    pub tags: Option<TagList>,
}

const HAS_EXPIRY: u8 = 1;
const HAS_HINT: u8 = 2;
const HAS_IDLE_END: u8 = 4;
const HAS_TAGS: u8 = 8;

/// By their numbers in the file.
const SEGMENTS: [Segment; 4] =
    [Segment::Window, Segment::Admitted, Segment::Demoted, Segment::Protected];

impl<K, V> SnapshotEntry<K, V> {
    pub fn new(key: K, value: V) -> Self {
        Self { key, value, expires_at: None, idle_until: None, hint: None, tags: None }
    }

    /// All but the key and the value, which follow.
    #[inline]
    pub(super) fn encode_start(&self, out: &mut Vec<u8>) {
        out.push(
            self.expires_at.map_or(0, |_| HAS_EXPIRY)
                | self.idle_until.map_or(0, |_| HAS_IDLE_END)
                | self.hint.map_or(0, |_| HAS_HINT)
                | self.tags.as_ref().map_or(0, |_| HAS_TAGS),
        );
        if let Some(expires_at) = self.expires_at {
            out.extend(expires_at.0.to_le_bytes());
        }
        if let Some(idle_until) = self.idle_until {
            out.extend(idle_until.0.to_le_bytes());
        }
        if let Some(PolicyHint { segment, frequency }) = self.hint {
            let number = SEGMENTS.iter().position(|&known| known == segment).unwrap_or_default();
            out.extend([number as u8, frequency]);
        }
        if let Some(bytes) = self.tags.as_ref().map(|list| list.tags().0) {
            out.extend((bytes.len() as u16).to_le_bytes());
            out.extend(bytes);
        }
    }
}

impl<K: DeserializeOwned, V: DeserializeOwned> SnapshotEntry<K, V> {
    #[inline]
    pub(super) fn decode(
        pairs: &PairDecoder,
        fields: &mut Fields<'_>,
    ) -> Result<Self, SnapshotError> {
        let flags = fields.u8()?;
        if flags & !(HAS_EXPIRY | HAS_HINT | HAS_IDLE_END | HAS_TAGS) != 0 {
            // The checksum was right, so the previous entry was most likely read as the wrong type.
            return Err(SnapshotError::Decode("an entry does not end where expected".into()));
        }
        let mut time = |flag| (flags & flag != 0).then(|| fields.u64().map(UnixNanos)).transpose();
        let (expires_at, idle_until) = (time(HAS_EXPIRY)?, time(HAS_IDLE_END)?);
        let mut hint = None;
        if flags & HAS_HINT != 0 {
            let (number, frequency) = (fields.u8()?, fields.u8()?);
            hint = SEGMENTS.get(number as usize).map(|&segment| PolicyHint { segment, frequency });
        }
        let tags = (flags & HAS_TAGS != 0).then(|| decode_tags(fields)).transpose()?;
        let (key, value) = pairs.decode(&mut fields.rest)?;
        Ok(Self { key, value, expires_at, idle_until, hint, tags })
    }
}

fn decode_tags(fields: &mut Fields<'_>) -> Result<TagList, SnapshotError> {
    let len = u16::from_le_bytes([fields.u8()?, fields.u8()?]);
    let list = fields.rest.split_off(..len.into()).and_then(TagList::decode);
    list.ok_or_else(|| SnapshotError::Decode("an entry's tags cannot be read".into()))
}

/// The byte that comes before an update's entry.
pub(super) fn encode_update(update: Update) -> u8 {
    match update {
        Update::Used => 0,
        Update::Retimed => 1,
        Update::Removed => 2,
        Update::Read => 3,
    }
}

pub(super) fn decode_update<K: DeserializeOwned, V: DeserializeOwned>(
    fields: &mut Fields<'_>,
) -> Result<(Update, SnapshotEntry<K, V>), SnapshotError> {
    let update = match fields.u8()? {
        0 => Update::Used,
        1 => Update::Retimed,
        2 => Update::Removed,
        3 => Update::Read,
        _ => return Err(fields.malformed("an unknown update")),
    };
    Ok((update, SnapshotEntry::decode(&PairDecoder::Bare, fields)?))
}
