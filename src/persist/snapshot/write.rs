//! Writing a snapshot.
//!
//! It uses one thread. A second that encodes ahead would save a fifth of the time, but take a core
//! from requests.

use std::io::{self, Write};

use serde::Serialize;

use super::layout::{
    FORMAT, Header, PLAIN, RoundEnd, Rounds, SnapshotEntry, WITH_ENCODING, encode_update,
};
use super::pairs::{Encoded, PairEncoder};
use crate::cache::Update;
use crate::persist::codec;
use crate::persist::error::SnapshotError;
use crate::persist::frame::{FrameBuf, Kind};

/// A block ends with the entry that takes it past this. Small enough to stay in the CPU's cache
/// between encoding, checksumming and writing.
const BLOCK_TARGET: usize = 256 << 10;

/// Writes `entries`, which must be as many as the header says. Returns the file's size.
pub(crate) fn write<K: Serialize, V: Serialize>(
    out: impl Write,
    header: &Header,
    entries: impl Iterator<Item = SnapshotEntry<K, V>>,
) -> Result<u64, SnapshotError> {
    Ok(Writer::begin(out, header, None, entries)?.len)
}

/// The start of a snapshot. Its length is fixed, so it can be written over once the rounds have
/// shown what the header should say.
pub(crate) fn encode_start(header: &Header, rounds: Option<Rounds>) -> io::Result<Vec<u8>> {
    let format = match header.encoding {
        Some(_) => WITH_ENCODING,
        None => rounds.map_or(if header.has_tags { FORMAT } else { PLAIN }, Rounds::format),
    };
    let mut fields = Vec::new();
    header.encode(&mut fields);
    format.with_header(&[&fields])
}

/// A snapshot whose entries have been written, and which rounds of updates may follow.
pub(crate) struct Writer<W> {
    pub out: W,
    pub len: u64,
    /// With the count of the entries that were written, and whether any had tags.
    pub header: Header,
    takes_tags: bool,
    frame: FrameBuf,
}

impl<W: Write> Writer<W> {
    pub fn begin<K: Serialize, V: Serialize>(
        out: W,
        header: &Header,
        rounds: Option<Rounds>,
        entries: impl Iterator<Item = SnapshotEntry<K, V>>,
    ) -> Result<Self, SnapshotError> {
        let mut writer = Self::open(out, header, rounds)?;
        writer.entries(entries)?;
        writer.end_entries()?;
        Ok(writer)
    }

    /// For entries that come a few at a time. With rounds, the header need not count them rightly.
    pub fn open(mut out: W, header: &Header, rounds: Option<Rounds>) -> io::Result<Self> {
        let start = encode_start(header, rounds)?;
        out.write_all(&start)?;
        Ok(Self {
            out,
            len: start.len() as u64,
            header: Header { has_tags: false, entries: 0, ..*header },
            takes_tags: rounds.map_or(header.has_tags, |it| it == Rounds::ReadsAsKeys),
            frame: FrameBuf::with_capacity(4096),
        })
    }

    pub fn entries<K: Serialize, V: Serialize>(
        &mut self,
        entries: impl Iterator<Item = SnapshotEntry<K, V>>,
    ) -> Result<(), SnapshotError> {
        self.header.entries += self.blocks(entries.map(|entry| (None, entry)))?;
        Ok(())
    }

    pub fn end_entries(&mut self) -> io::Result<()> {
        self.frame.tail().extend(self.header.entries.to_le_bytes());
        self.end_with_footer()
    }

    /// Adds to the present round. Entries that were used must come from least to most recent.
    pub fn updates<K: Serialize, V: Serialize>(
        &mut self,
        updates: impl Iterator<Item = (Update, SnapshotEntry<K, V>)>,
    ) -> Result<(), SnapshotError> {
        self.blocks(updates.map(|(update, entry)| (Some(update), entry))).map(drop)
    }

    pub fn end_round(&mut self, end: RoundEnd) -> io::Result<()> {
        end.encode(self.frame.tail());
        self.end_with_footer()
    }

    /// Returns the number of entries.
    #[inline]
    fn blocks<K: Serialize, V: Serialize>(
        &mut self,
        entries: impl Iterator<Item = (Option<Update>, SnapshotEntry<K, V>)>,
    ) -> Result<u64, SnapshotError> {
        let (mut count, mut pairs) = (0, PairEncoder::new(self.header.encoding));
        for (update, entry) in entries {
            if entry.tags.is_some() {
                self.note_tags()?;
            }
            self.frame.tail().extend(update.map(encode_update));
            entry.encode_start(self.frame.tail());
            let pair = (&entry.key, &entry.value);
            if pairs.encode(&pair, self.frame.tail())? == Encoded::TooLarge {
                self.end_block_with(&pair)?;
            } else if self.frame.payload_len() >= BLOCK_TARGET {
                self.end_block(&mut pairs)?;
            }
            count += 1;
        }
        if self.frame.payload_len() > 0 {
            self.end_block(&mut pairs)?;
        }
        Ok(count)
    }

    fn note_tags(&mut self) -> io::Result<()> {
        self.header.has_tags = true;
        let refusal =
            || io::Error::other("an entry has tags, which the reader's release would lose");
        self.takes_tags.then_some(()).ok_or_else(refusal)
    }

    fn end_block(&mut self, pairs: &mut PairEncoder) -> Result<(), SnapshotError> {
        std::mem::replace(pairs, PairEncoder::new(self.header.encoding))
            .end_block(self.frame.tail())?;
        Ok(self.emit(Kind::Block)?)
    }

    /// Ends the block with a large pair, written straight to the output to avoid a buffer its size.
    #[cold]
    fn end_block_with(&mut self, pair: &impl Serialize) -> Result<(), SnapshotError> {
        let (start, pair_len) =
            self.frame.seal_before(Kind::Block, self.len, |sum| codec::encode(pair, sum))?;
        self.len += (start.len() + pair_len) as u64;
        self.out.write_all(start)?;
        self.frame.clear();
        codec::encode(pair, &mut self.out)
    }

    fn end_with_footer(&mut self) -> io::Result<()> {
        self.emit(Kind::Footer)?;
        self.out.flush()
    }

    fn emit(&mut self, kind: Kind) -> io::Result<()> {
        let bytes = self.frame.seal(kind, self.len)?;
        self.len += bytes.len() as u64;
        self.out.write_all(bytes)?;
        self.frame.clear();
        Ok(())
    }
}
