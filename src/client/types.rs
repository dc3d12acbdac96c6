//! What the client's calls take and return.

use std::time::Duration;

use bytes::Bytes;
use serde::Serialize;
use serde::de::DeserializeOwned;

use super::error::Error;
use super::json;
use crate::rpc::proto::{self, condition::Kind, entry, put_request};

/// What a key holds: bytes, or the marker for "known to have no value".
///
/// Strings and byte vectors convert into it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Value(Option<Bytes>);

impl Value {
    /// "Known to have no value": reading it is a hit, unlike a miss and unlike empty bytes.
    pub const NULL: Self = Self(None);

    /// Any serde value, as JSON, so that clients in other languages can read it.
    ///
    /// # Errors
    /// If `value` cannot be serialized.
    pub fn json<T: Serialize + ?Sized>(value: &T) -> Result<Self, Error> {
        let json = serde_json::to_vec(value);
        json.map(Self::from)
            .map_err(|error| Error::Serde(format!("cannot encode the value: {error}")))
    }

    /// Reads the bytes as JSON. [`NULL`](Self::NULL) reads as JSON's `null`, so as `None`.
    /// Half of a surrogate pair, which JavaScript and Python can store, reads as U+FFFD.
    ///
    /// # Errors
    /// If they are not the JSON of a `T`.
    pub fn parse_json<T: DeserializeOwned>(&self) -> Result<T, Error> {
        json::parse(self.bytes().unwrap_or(b"null"))
            .map_err(|error| Error::Serde(format!("cannot decode the value: {error}")))
    }

    /// The bytes, unless this is [`NULL`](Self::NULL).
    pub fn bytes(&self) -> Option<&[u8]> {
        self.0.as_deref()
    }

    /// The bytes as text, if they are valid UTF-8.
    pub fn text(&self) -> Option<&str> {
        str::from_utf8(self.bytes()?).ok()
    }

    /// Whether this is [`NULL`](Self::NULL).
    pub fn is_null(&self) -> bool {
        self.0.is_none()
    }

    pub(super) fn from_payload(payload: entry::Payload) -> Self {
        match payload {
            entry::Payload::Value(bytes) => bytes.into(),
            entry::Payload::Text(text) => text.into(),
            entry::Payload::IsNull(_) => Self::NULL,
        }
    }
}

macro_rules! value_from {
    ($($source:ty => $convert:expr),* $(,)?) => {$(
        impl From<$source> for Value {
            fn from(source: $source) -> Self {
                Self(Some($convert(source)))
            }
        }
    )*};
}

value_from! {
    Bytes => Bytes::from,
    Vec<u8> => Bytes::from,
    String => Bytes::from,
    &[u8] => Bytes::copy_from_slice,
    &str => |text: &str| Bytes::copy_from_slice(text.as_bytes()),
}

/// A value as the server holds it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The value.
    pub value: Value,
    /// The time that it has left, if it expires.
    pub ttl: Option<Duration>,
}

impl Entry {
    pub(super) fn from_proto(entry: proto::Entry) -> Self {
        Self {
            value: entry.payload.map_or(Value::NULL, Value::from_payload),
            ttl: entry.ttl.map(time_left),
        }
    }
}

fn time_left(ttl: prost_types::Duration) -> Duration {
    ttl.try_into().unwrap_or_default()
}

/// A counter after [`Client::increment`](super::Client::increment).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Counter {
    /// Its value.
    pub value: i64,
    /// The time that it has left, if it expires.
    pub ttl: Option<Duration>,
}

impl Counter {
    pub(super) fn from_proto(reply: proto::IncrementResponse) -> Option<Self> {
        Some(Self { value: reply.value?, ttl: reply.ttl.map(time_left) })
    }
}

/// How long a new entry lives.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(super) enum Lifetime {
    #[default]
    OfCache,
    For(Duration),
    Never,
}

impl Lifetime {
    /// A request's `ttl` and `no_expiry`.
    pub fn into_fields(self) -> (Option<prost_types::Duration>, bool) {
        match self {
            Self::For(ttl) => (Some(crate::rpc::duration_to_proto(ttl)), false),
            _ => (None, self == Self::Never),
        }
    }
}

/// A TTL, a condition and more for [`Client::put_with`](super::Client::put_with).
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct PutOptions {
    lifetime: Lifetime,
    tags: Vec<String>,
    condition: Option<Kind>,
    return_previous: bool,
    keep_ttl: bool,
}

impl PutOptions {
    /// Expire the entry after `ttl`, whatever the cache's default.
    pub fn ttl(self, ttl: Duration) -> Self {
        self.lifetime(Lifetime::For(ttl))
    }

    /// Never expire the entry, whatever the cache's default.
    pub fn no_expiry(self) -> Self {
        self.lifetime(Lifetime::Never)
    }

    pub(super) fn lifetime(self, lifetime: Lifetime) -> Self {
        Self { lifetime, ..self }
    }

    /// Up to 128 tags of up to 256 bytes, for [`invalidate_tags`](super::Client::invalidate_tags).
    /// They replace the key's earlier tags, and any that were given here before.
    pub fn tags(self, tags: impl IntoIterator<Item = impl Into<String>>) -> Self {
        Self { tags: tags.into_iter().map(Into::into).collect(), ..self }
    }

    /// Leave a present key's expiry as it is. The TTL is then only for an absent key.
    pub fn keep_ttl(self) -> Self {
        Self { keep_ttl: true, ..self }
    }

    /// Store only if the key is absent. Replaces any earlier condition.
    pub fn if_absent(self) -> Self {
        Self { condition: Some(Kind::Absent(true)), ..self }
    }

    /// Store only if the key is present. Replaces any earlier condition.
    pub fn if_present(self) -> Self {
        Self { condition: Some(Kind::Present(true)), ..self }
    }

    /// Store only if the key holds these bytes. Replaces any earlier condition.
    pub fn if_equal(self, expected: impl AsRef<[u8]>) -> Self {
        Self { condition: Some(equals(expected)), ..self }
    }

    /// Store only if this [lease](super::GetOptions::lease) still stands. Replaces any earlier
    /// condition.
    pub fn if_lease(self, token: u64) -> Self {
        Self { condition: Some(Kind::LeaseToken(token)), ..self }
    }

    /// Have the server send back what the key held.
    pub fn return_previous(self) -> Self {
        Self { return_previous: true, ..self }
    }

    pub(super) fn into_request(self, key: String, value: Value) -> proto::PutRequest {
        let (ttl, no_expiry) = self.lifetime.into_fields();
        proto::PutRequest {
            key,
            payload: Some(
                value.0.map_or(put_request::Payload::IsNull(true), put_request::Payload::Value),
            ),
            ttl,
            no_expiry,
            tags: self.tags,
            condition: self.condition.map(|kind| proto::Condition { kind: Some(kind) }),
            return_previous: self.return_previous,
            as_text: false,
            keep_ttl: self.keep_ttl,
        }
    }
}

pub(super) fn equals(expected: impl AsRef<[u8]>) -> Kind {
    Kind::Equals(Bytes::copy_from_slice(expected.as_ref()))
}

/// What a put did.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct PutOutcome {
    /// False if the condition was not met.
    pub stored: bool,
    /// Whether it replaced a value.
    pub replaced: bool,
    /// What the key held, if [`PutOptions::return_previous`] asked for it.
    pub previous: Option<Entry>,
}

impl PutOutcome {
    pub(super) fn from_proto(reply: proto::PutResponse) -> Self {
        let proto::PutResponse { stored, replaced, previous } = reply;
        Self { stored, replaced, previous: previous.map(Entry::from_proto) }
    }
}
