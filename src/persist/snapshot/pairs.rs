//! The keys and values in a block, in the encoding that the header names.

use std::cell::RefCell;
use std::io::{self, Write};
use std::marker::PhantomData;

use serde::de::DeserializeOwned;
use serde::de::value::{Error as ValueError, UnitDeserializer};
use serde::{Deserialize, Serialize};

use crate::cache::Encoding;
use crate::persist::codec;
use crate::persist::error::SnapshotError;
use crate::persist::frame::Fields;
use crate::persist::shape::{Checked, NEEDS_MESSAGE_PACK, Notes, Recorded, Shape};

/// Made anew for each block.
pub(super) enum PairEncoder {
    /// bincode with no shape, for the server, whose types never change.
    Bare,
    Shaped(RefCell<Notes>),
    /// Here the notes serve only to catch values that MessagePack would lose.
    MessagePack(RefCell<Notes>),
}

#[derive(PartialEq)]
pub(super) enum Encoded {
    Whole,
    /// Nothing was added, and the caller must write the pair itself. Only `Bare` gives this.
    TooLarge,
}

/// A key or value from this size on is not copied into a block's buffer.
const LARGE_LEN: usize = 1 << 20;

/// Appends, unless it meets something large.
struct SmallWrites<'a> {
    out: &'a mut Vec<u8>,
    met_large: bool,
}

impl Write for SmallWrites<'_> {
    #[inline]
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.write_all(bytes).map(|()| bytes.len())
    }

    #[inline]
    fn write_all(&mut self, bytes: &[u8]) -> io::Result<()> {
        if bytes.len() < LARGE_LEN {
            self.out.extend_from_slice(bytes);
        } else {
            self.met_large = true;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

fn refused(error: impl ToString) -> SnapshotError {
    SnapshotError::Encode(error.to_string())
}

impl PairEncoder {
    pub fn new(encoding: Option<Encoding>) -> Self {
        match encoding {
            None => Self::Bare,
            Some(Encoding::Bincode) => Self::Shaped(RefCell::default()),
            Some(Encoding::MessagePack) => Self::MessagePack(RefCell::default()),
        }
    }

    #[inline]
    pub fn encode(
        &mut self,
        pair: &impl Serialize,
        out: &mut Vec<u8>,
    ) -> Result<Encoded, SnapshotError> {
        match self {
            Self::Bare => {
                let (start, mut small) = (out.len(), SmallWrites { out, met_large: false });
                codec::encode(pair, &mut small)?;
                if small.met_large {
                    out.truncate(start);
                    return Ok(Encoded::TooLarge);
                }
            }
            Self::Shaped(notes) => {
                codec::encode(&Recorded::new(pair, notes), out)?;
                if let Some(name) = &notes.get_mut().irregular {
                    return Err(refused(format!(
                        "`{name}` leaves out fields, so it {NEEDS_MESSAGE_PACK}"
                    )));
                }
            }
            Self::MessagePack(notes) => {
                encode_message_pack(&Recorded::new(pair, notes), out)?;
                if notes.get_mut().has_some_of_nothing {
                    return Err(refused("MessagePack would load a `Some` of nothing as `None`"));
                }
            }
        }
        Ok(Encoded::Whole)
    }

    pub fn end_block(self, out: &mut Vec<u8>) -> Result<(), SnapshotError> {
        if let Self::Shaped(notes) = self {
            let start = out.len();
            codec::encode(&notes.into_inner().shape, out)?;
            out.extend(((out.len() - start) as u64).to_le_bytes());
        }
        Ok(())
    }
}

/// Writes the length first, since rmp-serde's borrowing reader does not say where a value ended.
fn encode_message_pack(pair: &impl Serialize, out: &mut Vec<u8>) -> Result<(), SnapshotError> {
    out.extend(0u32.to_le_bytes());
    let start = out.len();
    // serde reads tagged and flattened types as human-readable, whatever the format.
    let serializer = rmp_serde::Serializer::new(&mut *out).with_struct_map();
    pair.serialize(&mut serializer.with_human_readable()).map_err(refused)?;
    let len = u32::try_from(out.len() - start).map_err(|_| refused("it is over 4 GiB"))?;
    out[start - size_of::<u32>()..start].copy_from_slice(&len.to_le_bytes());
    Ok(())
}

fn take_message_pack<'a>(input: &mut &'a [u8]) -> Option<&'a [u8]> {
    let len = u32::from_le_bytes(*input.split_off(..size_of::<u32>())?.first_chunk()?);
    input.split_off(..len as usize)
}

/// Which of a cache's types reads which part of a saved pair.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Reads {
    KeyAndValue,
    /// The cache's key type reads both parts, and its value type is `()`, as in the server.
    Record,
}

pub(super) enum PairDecoder {
    Bare,
    Shaped(Shape, Reads),
    MessagePack,
}

impl PairDecoder {
    /// Takes any shape off the end of `block`, which leaves only its entries.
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
                let pair = take_message_pack(input).ok_or_else(|| mismatch(&"it is cut short"))?;
                let mut deserializer =
                    rmp_serde::Deserializer::from_read_ref(pair).with_human_readable();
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
