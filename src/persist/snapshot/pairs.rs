//! The keys and values in a block, in the encoding that the header names.

use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use serde::de::value::{Error as ValueError, UnitDeserializer};
use serde::{Deserialize, Serialize};

use crate::cache::Encoding;
use crate::persist::codec;
use crate::persist::error::SnapshotError;
use crate::persist::frame::Fields;
use crate::persist::shape::{Checked, NEEDS_MESSAGE_PACK, Recorder, Shape};

/// Made anew for each block.
pub(super) enum PairEncoder {
    /// bincode with no shape, for the server, whose types never change.
    Bare,
    Shaped(Recorder),
    /// The recorder only finds what MessagePack would lose.
    MessagePack(Recorder),
}

fn refused(error: impl ToString) -> SnapshotError {
    SnapshotError::Encode(error.to_string())
}

impl PairEncoder {
    pub fn new(encoding: Option<Encoding>) -> Self {
        match encoding {
            None => Self::Bare,
            Some(Encoding::Bincode) => Self::Shaped(Recorder::new(false)),
            Some(Encoding::MessagePack) => Self::MessagePack(Recorder::new(true)),
        }
    }

    #[inline]
    pub fn encode(
        &mut self,
        pair: &impl Serialize,
        out: &mut Vec<u8>,
    ) -> Result<(), SnapshotError> {
        match self {
            Self::Bare => codec::encode(pair, out),
            Self::Shaped(recorder) => {
                recorder.record(pair).map_err(refused)?;
                match recorder.skipped_field {
                    Some(name) => Err(refused(format!("skipping `{name}` {NEEDS_MESSAGE_PACK}"))),
                    None => codec::encode(pair, out),
                }
            }
            Self::MessagePack(recorder) => {
                recorder.record(pair).map_err(refused)?;
                if recorder.has_some_of_nothing {
                    return Err(refused("MessagePack would load a `Some` of nothing as `None`"));
                }
                // serde reads tagged and flattened types as human-readable, whatever the format.
                let serializer = rmp_serde::Serializer::new(out).with_struct_map();
                pair.serialize(&mut serializer.with_human_readable()).map_err(refused)
            }
        }
    }

    pub fn end_block(self, out: &mut Vec<u8>) -> Result<(), SnapshotError> {
        if let Self::Shaped(recorder) = self {
            let start = out.len();
            codec::encode(&recorder.shape, out)?;
            out.extend(((out.len() - start) as u64).to_le_bytes());
        }
        Ok(())
    }
}

/// Which of a cache's types reads which part of a saved pair.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reads {
    KeyAndValue,
    /// The key reads both and the value is `()`, as in the server.
    Record,
}

pub(super) enum PairDecoder {
    Bare,
    Shaped(Shape, Reads),
    MessagePack,
}

impl PairDecoder {
    /// Leaves only the entries in `block`.
    pub fn for_block(
        encoding: Option<Encoding>,
        reads: Reads,
        block: &mut Fields<'_>,
    ) -> Result<Self, SnapshotError> {
        match encoding {
            None => Ok(Self::Bare),
            Some(Encoding::Bincode) => {
                let shape =
                    take_shape(&mut block.rest).ok_or_else(|| block.malformed("no shape"))?;
                Ok(Self::Shaped(shape, reads))
            }
            Some(Encoding::MessagePack) if reads == Reads::Record => Err(SnapshotError::Decode(
                "the file is in MessagePack, and the server reads only bincode".into(),
            )),
            Some(Encoding::MessagePack) => Ok(Self::MessagePack),
        }
    }

    /// Decodes one pair from the front of `input`, and moves past it.
    #[inline]
    pub fn decode<K: DeserializeOwned, V: DeserializeOwned>(
        &self,
        input: &mut &[u8],
    ) -> Result<(K, V), SnapshotError> {
        let mismatch = |error: &dyn ToString| SnapshotError::Decode(error.to_string());
        match self {
            Self::Bare => codec::decode(input),
            Self::Shaped(shape, Reads::KeyAndValue) => {
                codec::decode_seed(Checked::new(PhantomData, shape), input)
            }
            Self::Shaped(shape, Reads::Record) => Ok((
                codec::decode_seed(Checked::new(PhantomData, shape), input)?,
                V::deserialize(UnitDeserializer::<ValueError>::new())
                    .map_err(|it| mismatch(&it))?,
            )),
            Self::MessagePack => {
                let mut deserializer = rmp_serde::Deserializer::new(input).with_human_readable();
                Deserialize::deserialize(&mut deserializer).map_err(|it| mismatch(&it))
            }
        }
    }
}

fn take_shape(block: &mut &[u8]) -> Option<Shape> {
    let (rest, &len) = block.split_last_chunk()?;
    let len = usize::try_from(u64::from_le_bytes(len)).ok()?;
    let (entries, mut shape) = rest.split_at(rest.len().checked_sub(len)?);
    *block = entries;
    codec::decode(&mut shape).ok().filter(Shape::is_whole)
}
