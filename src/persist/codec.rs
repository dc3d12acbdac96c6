//! Keys and values as bytes. This is the only module that knows bincode.

use std::io::Write;
use std::marker::PhantomData;

use bincode::config::{Configuration, LittleEndian, NoLimit, Varint};
use bincode::error::{DecodeError, EncodeError};
use serde::de::DeserializeSeed;
use serde::{Deserialize, Serialize};

use super::error::SnapshotError;
use super::shape::NEEDS_MESSAGE_PACK;

/// Part of the file format.
const CONFIG: Configuration<LittleEndian, Varint, NoLimit> = bincode::config::standard();

/// bincode allocates a string's stated length before reading it, up to a limit that is fixed at
/// compile time. So small inputs get a small limit. One input byte counts as up to 16 against it.
const USUAL_INPUT: usize = 1 << 20;
const USUAL_LIMIT: usize = 16 * USUAL_INPUT;
const LARGE_LIMIT: usize = u32::MAX as usize;

#[inline]
pub fn encode<T: Serialize + ?Sized>(value: &T, out: &mut impl Write) -> Result<(), SnapshotError> {
    bincode::serde::encode_into_std_write(value, out, CONFIG).map(drop).map_err(explain_encoding)
}

#[cold]
fn explain_encoding(error: EncodeError) -> SnapshotError {
    SnapshotError::Encode(match error {
        EncodeError::Io { inner, .. } => return inner.into(),
        EncodeError::OtherString(message) => message,
        // This is all that bincode's serde support refuses.
        EncodeError::Serde(_) => {
            format!("a map of unknown length, as from `flatten`, {NEEDS_MESSAGE_PACK}")
        }
        other => other.to_string(),
    })
}

#[cold]
fn explain_decoding(error: DecodeError) -> SnapshotError {
    SnapshotError::Decode(match error {
        DecodeError::OtherString(message) => message,
        DecodeError::Serde(_) => format!("the type {NEEDS_MESSAGE_PACK}"),
        other => other.to_string(),
    })
}

/// Decodes one value from the front of `input`, and moves past it.
#[inline]
pub fn decode<'a, T: Deserialize<'a>>(input: &mut &'a [u8]) -> Result<T, SnapshotError> {
    decode_seed(PhantomData, input)
}

#[inline]
pub fn decode_seed<'a, S: DeserializeSeed<'a>>(
    seed: S,
    input: &mut &'a [u8],
) -> Result<S::Value, SnapshotError> {
    let decoded = if input.len() <= USUAL_INPUT {
        bincode::serde::seed_decode_from_slice(seed, input, CONFIG.with_limit::<USUAL_LIMIT>())
    } else {
        bincode::serde::seed_decode_from_slice(seed, input, CONFIG.with_limit::<LARGE_LIMIT>())
    };
    let (value, len) = decoded.map_err(explain_decoding)?;
    *input = &input[len..];
    Ok(value)
}

/// Serializes as a `Vec<u8>` does, in one copy.
pub struct RawBytes<'a>(pub &'a [u8]);

impl Serialize for RawBytes<'_> {
    #[inline]
    fn serialize<S: serde::Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_bytes(self.0)
    }
}
