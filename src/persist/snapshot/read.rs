//! Reading a snapshot: the caller's thread checks the blocks, and others decode them.

use std::collections::VecDeque;
use std::io::{self, Read};
use std::sync::mpsc::{self, Receiver, Sender};
use std::thread;

use serde::de::DeserializeOwned;

use super::intake::{Intake, RoomCheck};
use super::layout::{FORMAT, Header, RoundEnd, Rounds, SnapshotEntry, decode_update};
use super::pairs::{PairDecoder, Reads};
use crate::cache::{Encoding, Unallocated, Update};
use crate::persist::error::SnapshotError;
use crate::persist::frame::{Fields, Frame, FrameReader, Kind};

/// More decoders would only wait for the one thread that takes their entries in order.
const MAX_DECODERS: usize = 4;
const BLOCKS_PER_DECODER: usize = 2;

/// A snapshot whose header has been read and checked.
pub(crate) struct Reader<R> {
    frames: FrameReader<R>,
    pub header: Header,
    reads: Reads,
    pub(super) room_check: Option<RoomCheck>,
}

struct Decoder<T> {
    blocks: Sender<Frame>,
    results: Receiver<Result<Vec<T>, SnapshotError>>,
}

impl<R: Read> Reader<R> {
    /// By default, entries are read as the server's records.
    pub fn open(source: R) -> Result<Self, SnapshotError> {
        let mut frames = FrameReader::open(source, &FORMAT)?;
        let header = Header::decode(frames.header()?.fields(), frames.version)?;
        Ok(Self { frames, header, reads: Reads::Record, room_check: None })
    }

    /// A cache that is built from it leaves out the blocks for which `room_check` is below zero.
    pub fn within(self, room_check: Option<RoomCheck>) -> Self {
        Self { room_check, ..self }
    }

    /// Reads entries as the library's keys and values instead.
    pub fn of_keys_and_values(self) -> Self {
        Self { reads: Reads::KeyAndValue, ..self }
    }

    pub fn version(&self) -> u32 {
        self.frames.version
    }

    /// Whether updates follow the entries, so that only a cache built from it shows what it holds.
    pub fn has_rounds(&self) -> bool {
        self.rounds().is_some()
    }

    pub fn rounds(&self) -> Option<Rounds> {
        let kinds = [Rounds::ReadsAsPuts, Rounds::ReadsAsKeys];
        kinds.into_iter().find(|rounds| rounds.format().version == self.version())
    }

    /// Passes each entry through `prepare` on some thread, and then to `consume` on this one, in
    /// order. The file is known to be intact only once this returns `Ok`. A snapshot that has
    /// rounds always gives an error.
    pub fn entries<K: DeserializeOwned, V: DeserializeOwned, T: Send>(
        mut self,
        prepare: impl Fn(SnapshotEntry<K, V>) -> T + Sync,
        mut consume: impl FnMut(Vec<T>) -> Result<(), SnapshotError>,
    ) -> Result<(), SnapshotError> {
        self.first_entries(prepare, |entries| consume(entries).map(|()| Unallocated::default()))?;
        self.check_end()
    }

    /// As [`Self::entries`], but stops before any rounds.
    pub(super) fn first_entries<K: DeserializeOwned, V: DeserializeOwned, T: Send>(
        &mut self,
        prepare: impl Fn(SnapshotEntry<K, V>) -> T + Sync,
        mut consume: impl FnMut(Vec<T>) -> Result<Unallocated, SnapshotError>,
    ) -> Result<(), SnapshotError> {
        let threads = thread::available_parallelism().map_or(1, usize::from).min(MAX_DECODERS);
        let (mut count, mut intake) = (0, Intake::new(self.room_check.as_mut()));
        let footer = thread::scope(|scope| {
            let mut decoders = Vec::new();
            let (mut sent, mut received) = (0, 0);
            let (mut footer, mut sizes) = (None, VecDeque::new());
            while footer.is_none() || received < sent {
                if footer.is_some()
                    || sent - received == threads * BLOCKS_PER_DECODER
                    || sizes.iter().sum::<usize>() > intake.read_ahead
                {
                    sizes.pop_front();
                    let decoder: &Decoder<T> = &decoders[received % threads];
                    // A decoder that is gone has panicked, and the scope passes that on.
                    let Ok(entries) = decoder.results.recv() else { break };
                    let entries = entries?;
                    count += entries.len() as u64;
                    received += 1;
                    intake.unallocated = consume(entries)?;
                    continue;
                }
                match self.frames.next_if(|len| intake.admits(len))? {
                    Some(Frame { kind: Kind::Block, .. }) if intake.is_skipping => {}
                    Some(block @ Frame { kind: Kind::Block, .. }) => {
                        if decoders.len() < threads {
                            decoders.push(spawn_decoder(
                                scope,
                                self.header.encoding,
                                self.reads,
                                &prepare,
                            )?);
                        }
                        sizes.push_back(block.payload.len());
                        let _ = decoders[sent % threads].blocks.send(block);
                        sent += 1;
                    }
                    Some(frame @ Frame { kind: Kind::Footer, .. }) => footer = Some(frame),
                    _ => break,
                }
            }
            Ok::<_, SnapshotError>(footer)
        })?;

        let has_skipped = intake.has_skipped;
        let stated = self.stated_count(footer)?;
        if stated != count && !has_skipped {
            return Err(SnapshotError::Decode(format!("read {count} entries, expected {stated}")));
        }
        Ok(())
    }

    /// Gives `take` each block of the next round, and before that gives `expect` its length.
    pub(super) fn round(
        &mut self,
        expect: impl FnMut(usize) -> io::Result<()>,
        take: impl FnMut(Fields<'_>) -> Result<(), SnapshotError>,
    ) -> Result<RoundEnd, SnapshotError> {
        let footer = self.blocks(expect, take)?;
        RoundEnd::decode(footer.ok_or_else(|| self.footer_is_missing())?.fields())
    }

    /// Checks the entries that come before any rounds, without decoding them.
    pub fn skip_to_rounds(&mut self) -> Result<(), SnapshotError> {
        let footer = self.blocks(|_| Ok(()), |_| Ok(()))?;
        self.stated_count(footer).map(drop)
    }

    /// The next block of the entries that come before any rounds, on this thread. `None` after the last.
    pub fn next_entries<K: DeserializeOwned, V: DeserializeOwned>(
        &mut self,
    ) -> Result<Option<Vec<SnapshotEntry<K, V>>>, SnapshotError> {
        let block = match self.frames.next()? {
            Some(block @ Frame { kind: Kind::Block, .. }) => block,
            other => {
                return self.stated_count(other.filter(|it| it.kind == Kind::Footer)).map(|_| None);
            }
        };
        let mut fields = block.fields();
        let pairs = PairDecoder::for_block(self.header.encoding, self.reads, &mut fields)?;
        let next = || (!fields.rest.is_empty()).then(|| SnapshotEntry::decode(&pairs, &mut fields));
        std::iter::from_fn(next).collect::<Result<_, _>>().map(Some)
    }

    /// Gives `take` the updates of the next round, a block at a time.
    pub fn updates<K: DeserializeOwned, V: DeserializeOwned>(
        &mut self,
        mut take: impl FnMut(Vec<(Update, SnapshotEntry<K, V>)>) -> io::Result<()>,
    ) -> Result<RoundEnd, SnapshotError> {
        let decode = |mut fields: Fields<'_>| {
            let next = || (!fields.rest.is_empty()).then(|| decode_update(&mut fields));
            Ok(take(std::iter::from_fn(next).collect::<Result<_, _>>()?)?)
        };
        self.round(|_| Ok(()), decode)
    }

    /// Checks every checksum without decoding, so for any key and value types.
    pub fn check_blocks(mut self) -> Result<(), SnapshotError> {
        self.skip_to_rounds()?;
        while self.has_rounds() && !self.round(|_| Ok(()), |_| Ok(()))?.is_last {}
        self.check_end()
    }

    /// Gives `take` each block up to the next footer, and returns that footer if there is one.
    fn blocks(
        &mut self,
        mut expect: impl FnMut(usize) -> io::Result<()>,
        mut take: impl FnMut(Fields<'_>) -> Result<(), SnapshotError>,
    ) -> Result<Option<Frame>, SnapshotError> {
        loop {
            match self.frames.next_if(|len| expect(len).map(|()| true))? {
                Some(block @ Frame { kind: Kind::Block, .. }) => take(block.fields())?,
                other => return Ok(other.filter(|frame| frame.kind == Kind::Footer)),
            }
        }
    }

    /// With rounds, the header counts the entries that are left after them.
    fn stated_count(&self, footer: Option<Frame>) -> Result<u64, SnapshotError> {
        let footer = footer.ok_or_else(|| self.footer_is_missing())?;
        let count = footer.fields().u64()?;
        if count != self.header.entries && !self.has_rounds() {
            return Err(footer.fields().malformed("another count of entries than the header"));
        }
        Ok(count)
    }

    fn footer_is_missing(&self) -> SnapshotError {
        SnapshotError::damaged(self.frames.offset(), "the footer is missing")
    }

    pub fn check_end(&mut self) -> Result<(), SnapshotError> {
        let end = self.frames.offset();
        match self.frames.next() {
            Ok(None) => Ok(()),
            Err(SnapshotError::Io(error)) => Err(error.into()),
            _ => Err(SnapshotError::damaged(end, "there are bytes after the footer")),
        }
    }
}

fn spawn_decoder<'scope, K: DeserializeOwned, V: DeserializeOwned, T: Send + 'scope>(
    scope: &'scope thread::Scope<'scope, '_>,
    encoding: Option<Encoding>,
    reads: Reads,
    prepare: &'scope (impl Fn(SnapshotEntry<K, V>) -> T + Sync),
) -> io::Result<Decoder<T>> {
    let (blocks, inbox) = mpsc::channel::<Frame>();
    let (outbox, results) = mpsc::channel();
    let mut expected = 0;
    let decode = move |block: Frame| {
        let mut fields = block.fields();
        let pairs = PairDecoder::for_block(encoding, reads, &mut fields)?;
        let mut entries = Vec::with_capacity(expected);
        while !fields.rest.is_empty() {
            entries.push(prepare(SnapshotEntry::decode(&pairs, &mut fields)?));
        }
        expected = entries.len();
        Ok(entries)
    };
    let run = move || inbox.into_iter().map(decode).try_for_each(|result| outbox.send(result).ok());
    thread::Builder::new().name("warmcache-decode".into()).spawn_scoped(scope, run)?;
    Ok(Decoder { blocks, results })
}
