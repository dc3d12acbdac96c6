//! The preamble and the checksummed frames that snapshots and journals are made of.
//! docs/formats.md gives the bytes.

use std::io::{self, Read, Write};

use super::error::SnapshotError;

pub const PREAMBLE_LEN: usize = 16;
pub const HEAD_LEN: usize = 16;
const MAX_PAYLOAD: usize = 1 << 30;

/// A kind of file, and the newest version of it that this release reads and writes.
pub struct Format {
    pub magic: [u8; 8],
    pub version: u32,
    pub name: &'static str,
}

impl Format {
    /// The version has its own checksum, so that damage is never taken for a newer format.
    pub fn preamble(&self) -> Vec<u8> {
        let mut bytes = [&self.magic[..], &self.version.to_le_bytes()].concat();
        bytes.extend(crc32fast::hash(&bytes).to_le_bytes());
        bytes
    }

    /// The start of a file: the preamble, and a header frame that holds `fields`.
    pub fn with_header(&self, fields: &[&[u8]]) -> io::Result<Vec<u8>> {
        let mut bytes = [self.preamble(), vec![0; HEAD_LEN], fields.concat()].concat();
        seal(&mut bytes[PREAMBLE_LEN..], Kind::Header, PREAMBLE_LEN as u64)?;
        Ok(bytes)
    }
}

#[derive(Clone, Copy, PartialEq, Eq, Debug)]
pub enum Kind {
    Header = 1,
    Block = 2,
    Footer = 3,
    SyncMark = 4,
}

/// A frame being built: room for the head, then the payload.
pub struct FrameBuf(Vec<u8>);

impl FrameBuf {
    pub fn with_capacity(payload: usize) -> Self {
        let mut bytes = Vec::with_capacity(HEAD_LEN + payload);
        bytes.resize(HEAD_LEN, 0);
        Self(bytes)
    }

    /// For appending to the payload.
    #[inline]
    pub fn tail(&mut self) -> &mut Vec<u8> {
        &mut self.0
    }

    pub fn payload_len(&self) -> usize {
        self.0.len() - HEAD_LEN
    }

    pub fn clear(&mut self) {
        self.0.truncate(HEAD_LEN);
    }

    pub fn seal(&mut self, kind: Kind, offset: u64) -> io::Result<&[u8]> {
        seal(&mut self.0, kind, offset)?;
        Ok(&self.0)
    }

    /// Seals a frame whose payload continues with what `write_rest` writes. That rest is only
    /// checksummed, so the caller must write it after the returned bytes. Also returns its length.
    pub fn seal_before<E: From<io::Error>>(
        &mut self,
        kind: Kind,
        offset: u64,
        write_rest: impl FnOnce(&mut Checksum) -> Result<(), E>,
    ) -> Result<(&[u8], usize), E> {
        let (head, start) = self.0.split_at_mut(HEAD_LEN);
        let mut payload = Checksum::of(start);
        write_rest(&mut payload)?;
        let rest_len = payload.len - start.len();
        fill_head(head, kind, offset, payload)?;
        Ok((&self.0, rest_len))
    }
}

/// The checksum and length of all that is written to it.
pub struct Checksum {
    hasher: crc32fast::Hasher,
    len: usize,
}

impl Checksum {
    fn of(bytes: &[u8]) -> Self {
        let mut hasher = crc32fast::Hasher::new();
        hasher.update(bytes);
        Self { hasher, len: bytes.len() }
    }
}

impl Write for Checksum {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.hasher.update(bytes);
        self.len += bytes.len();
        Ok(bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Fills in the head of a frame that will lie at `offset` in its file.
pub fn seal(frame: &mut [u8], kind: Kind, offset: u64) -> io::Result<()> {
    let (head, payload) = frame.split_at_mut(HEAD_LEN);
    fill_head(head, kind, offset, Checksum::of(payload))
}

fn fill_head(head: &mut [u8], kind: Kind, offset: u64, payload: Checksum) -> io::Result<()> {
    if payload.len > MAX_PAYLOAD {
        let message = format!("{} bytes exceed the 1 GiB that a block holds", payload.len);
        return Err(io::Error::new(io::ErrorKind::InvalidInput, message));
    }
    head[..4].copy_from_slice(&(payload.len as u32).to_le_bytes());
    head[4..8].copy_from_slice(&[kind as u8, 0, 0, 0]);
    head[8..12].copy_from_slice(&payload.hasher.finalize().to_le_bytes());
    let checksum = head_checksum(head, offset);
    head[12..].copy_from_slice(&checksum.to_le_bytes());
    Ok(())
}

/// The checksum covers the offset, so a frame that was moved or repeated fails it.
fn head_checksum(head: &[u8], offset: u64) -> u32 {
    let mut covered = [0; 20];
    covered[..12].copy_from_slice(&head[..12]);
    covered[12..].copy_from_slice(&offset.to_le_bytes());
    crc32fast::hash(&covered)
}

fn word(bytes: &[u8], at: usize) -> u32 {
    u32::from_le_bytes([bytes[at], bytes[at + 1], bytes[at + 2], bytes[at + 3]])
}

/// The kind, if `head` is the intact head of a frame at `offset`.
fn check_head(head: &[u8], offset: u64) -> Option<Kind> {
    // The three bytes after the kind are flags for later versions, such as compression.
    let kind = match word(head, 4) {
        1 => Kind::Header,
        2 => Kind::Block,
        3 => Kind::Footer,
        4 => Kind::SyncMark,
        _ => return None,
    };
    let intact =
        word(head, 0) as usize <= MAX_PAYLOAD && word(head, 12) == head_checksum(head, offset);
    intact.then_some(kind)
}

/// A frame whose checksums have been verified.
pub struct Frame {
    pub kind: Kind,
    pub offset: u64,
    pub payload: Vec<u8>,
}

impl Frame {
    pub fn fields(&self) -> Fields<'_> {
        Fields { rest: &self.payload, offset: self.offset }
    }
}

pub struct FrameReader<R> {
    pub source: R,
    pub version: u32,
    /// How many bytes have been consumed.
    offset: u64,
    /// The head last read, if it was not intact.
    bad_head: Vec<u8>,
}

impl<R: Read> FrameReader<R> {
    pub fn open(source: R, format: &Format) -> Result<Self, SnapshotError> {
        let mut reader = Self { source, version: 0, offset: 0, bad_head: Vec::new() };
        let preamble = reader.read_up_to(PREAMBLE_LEN)?;
        let damaged = |reason| Err(SnapshotError::damaged(0, reason));
        if !format.magic.starts_with(&preamble[..preamble.len().min(8)]) {
            return damaged(format!("it does not begin as a warmcache {} does", format.name));
        }
        if preamble.len() < PREAMBLE_LEN {
            return damaged(format!("the file is only {} bytes long", preamble.len()));
        }
        reader.version = word(&preamble, 8);
        match reader.version {
            _ if word(&preamble, 12) != crc32fast::hash(&preamble[..12]) => {
                damaged("the format version fails its checksum".into())
            }
            0 => damaged("there is no format version 0".into()),
            found if found > format.version => {
                Err(SnapshotError::NewerFormat { found, supported: format.version })
            }
            _ => Ok(reader),
        }
    }

    pub fn offset(&self) -> u64 {
        self.offset
    }

    /// The next frame, or `None` if the file ends exactly here.
    pub fn next(&mut self) -> Result<Option<Frame>, SnapshotError> {
        self.next_if(|_| Ok(true))
    }

    /// As [`Self::next`]. A block whose length `is_wanted` turns down is checked without being
    /// kept, and is given with no payload.
    pub fn next_if(
        &mut self,
        is_wanted: impl FnOnce(usize) -> io::Result<bool>,
    ) -> Result<Option<Frame>, SnapshotError> {
        let offset = self.offset;
        let damaged = |reason| Err(SnapshotError::damaged(offset, reason));
        let head = self.read_up_to(HEAD_LEN)?;
        match head.len() {
            0 => return Ok(None),
            HEAD_LEN => {}
            _ => return damaged("the file is cut short in a block's head"),
        }
        let Some(kind) = check_head(&head, offset) else {
            self.bad_head = head;
            return damaged("a block's head fails its checksum");
        };
        let len = word(&head, 0) as usize;
        let payload = match kind != Kind::Block || is_wanted(len)? {
            true => self.read_up_to(len)?,
            false => Vec::new(),
        };
        let mut sum = Checksum::of(&payload);
        if payload.is_empty() {
            self.offset += io::copy(&mut self.source.by_ref().take(len as u64), &mut sum)?;
        }
        if sum.len < len {
            return damaged("the file is cut short in a block");
        }
        if sum.hasher.finalize() != word(&head, 8) {
            return damaged("a block fails its checksum");
        }
        Ok(Some(Frame { kind, offset, payload }))
    }

    /// The frame that every file begins with.
    pub fn header(&mut self) -> Result<Frame, SnapshotError> {
        let header = self.next()?.filter(|frame| frame.kind == Kind::Header);
        header.ok_or_else(|| SnapshotError::damaged(PREAMBLE_LEN as u64, "the header is missing"))
    }

    /// The next frame if it is intact. Its size is known, so reading can go on even if it is not.
    pub fn next_of_size(&mut self, kind: Kind, len: usize) -> io::Result<Option<Frame>> {
        let offset = self.offset;
        let bytes = self.read_up_to(len)?;
        let mut part = FrameReader { source: &bytes[..], version: 0, offset, bad_head: Vec::new() };
        Ok(part.next().ok().flatten().filter(|frame| frame.kind == kind))
    }

    /// After damage: whether any later frame begins intact. If none does, the damage is a torn tail.
    pub fn any_frame_follows(mut self) -> io::Result<bool> {
        let mut window = std::mem::take(&mut self.bad_head);
        loop {
            let more = self.read_up_to(1 << 16)?;
            if more.is_empty() {
                return Ok(false);
            }
            window.drain(..window.len().saturating_sub(HEAD_LEN - 1));
            window.extend(more);
            let mut heads = window.windows(HEAD_LEN).zip(self.offset - window.len() as u64..);
            if heads.any(|(head, offset)| check_head(head, offset).is_some()) {
                return Ok(true);
            }
        }
    }

    /// Allocates at once up to the size of the server's largest block, since growing a buffer
    /// leaves as much again in freed memory. Beyond that, memory is taken only as bytes arrive.
    fn read_up_to(&mut self, len: usize) -> io::Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(len.min(80 << 20));
        self.offset += self.source.by_ref().take(len as u64).read_to_end(&mut bytes)? as u64;
        Ok(bytes)
    }
}

/// Reads fixed-width, little-endian fields from a payload.
pub struct Fields<'a> {
    pub rest: &'a [u8],
    offset: u64,
}

impl Fields<'_> {
    pub fn malformed(&self, what: &str) -> SnapshotError {
        SnapshotError::damaged(self.offset, format!("the block holds {what}"))
    }

    #[inline]
    fn array<const N: usize>(&mut self) -> Result<[u8; N], SnapshotError> {
        let (field, rest) =
            self.rest.split_first_chunk().ok_or_else(|| self.malformed("an incomplete field"))?;
        self.rest = rest;
        Ok(*field)
    }

    #[inline]
    pub fn u8(&mut self) -> Result<u8, SnapshotError> {
        self.array().map(u8::from_le_bytes)
    }

    #[inline]
    pub fn u64(&mut self) -> Result<u64, SnapshotError> {
        self.array().map(u64::from_le_bytes)
    }
}

/// Recomputes every checksum, so that a fuzzer's mutations get past them.
#[cfg(fuzzing)]
pub fn reseal(file: &[u8]) -> Vec<u8> {
    let Some((preamble, mut rest)) = file.split_at_checked(PREAMBLE_LEN) else { return Vec::new() };
    let mut out = preamble[..12].to_vec();
    out.extend(crc32fast::hash(&out).to_le_bytes());
    while let Some((head, tail)) = rest.split_at_checked(HEAD_LEN) {
        let payload;
        (payload, rest) = tail.split_at((word(head, 0) as usize).min(tail.len()));
        let kind = [Kind::SyncMark, Kind::Header, Kind::Block, Kind::Footer][head[4] as usize % 4];
        let mut frame = FrameBuf::with_capacity(payload.len());
        frame.tail().extend(payload);
        let offset = out.len() as u64;
        out.extend(frame.seal(kind, offset).expect("a fuzzer's input is small"));
    }
    out
}
