//! Telling a file's format by its first bytes: undoing compression, and naming what cannot be read.

use std::io::{self, BufRead, BufReader, Cursor, Read};

use flate2::read::MultiGzDecoder;
use lzma_rust2::XzReader;
use ruzstd::decoding::errors::{FrameDecoderError, ReadFrameHeaderError};
use ruzstd::decoding::{BlockDecodingStrategy, FrameDecoder};

/// Enough bytes to include the `ustar` mark of a tar file.
const START_LEN: u64 = 263;

pub type Source<'a> = Box<dyn Read + Send + 'a>;

/// What a command reads.
#[derive(Clone, Copy, PartialEq)]
pub enum Wanted {
    Text,
    Snapshot,
}

pub(super) fn invalid(message: impl Into<String>) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, message.into())
}

/// Undoes gzip, zstd and xz. Returns the first bytes, and a reader that still yields them.
pub fn unpack<'a>(
    source: impl Read + Send + 'a,
    wanted: Wanted,
) -> io::Result<(Vec<u8>, Source<'a>)> {
    let (start, source) = sniff(source)?;
    let (start, source) = match start[..] {
        [0x1f, 0x8b, ..] => sniff(Named("gzip", MultiGzDecoder::new(source)))?,
        [0xfd, b'7', b'z', b'X', b'Z', 0, ..] => {
            sniff(Named("xz", XzReader::new(BufReader::new(source), true)))?
        }
        // pzstd begins with a frame that is to be skipped.
        [0x28, 0xb5, 0x2f, 0xfd, ..] | [0x50..=0x5f, 0x2a, 0x4d, 0x18, ..] => {
            sniff(Named("zstd", Zstd { source: BufReader::new(source), frame: None }))?
        }
        _ => (start, source),
    };
    match other_format(&start, wanted) {
        Some(explanation) => Err(invalid(format!("it is {explanation}"))),
        None => Ok((start, source)),
    }
}

fn sniff<'a>(mut source: impl Read + Send + 'a) -> io::Result<(Vec<u8>, Source<'a>)> {
    let mut start = Vec::new();
    source.by_ref().take(START_LEN).read_to_end(&mut start)?;
    Ok((start.clone(), Box::new(Cursor::new(start).chain(source))))
}

/// For a format that cannot be read: its name, and advice for the user.
fn other_format(start: &[u8], wanted: Wanted) -> Option<&'static str> {
    let has = |at: usize, mark: &[u8]| start.get(at..).is_some_and(|rest| rest.starts_with(mark));
    let is_rdb = (has(0, b"REDIS0") || has(0, b"VALKEY0")) && start.get(9) >= Some(&0xf0);
    let is_aof = has(0, b"*") && (has(2, b"\r\n$") || has(3, b"\r\n$"));
    let pcap_marks: [&[u8]; 4] =
        [b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\n\r\r\n"];
    let is_pcap = pcap_marks.iter().any(|mark| has(0, mark)) && start.contains(&0);
    let formats = [
        (
            is_rdb || is_aof,
            "a Redis dump or append-only file. To copy its data, start Redis on it and run \
             clients/python/examples/copy_from_redis.py; for a log of keys, save what \
             `redis-cli monitor` prints",
        ),
        (
            has(0, b"WARMSNAP") && start.contains(&0) && wanted == Wanted::Text,
            "a warmcache snapshot; `warmcache restore` takes it, and `warmcache snapshot export` \
             turns it into JSON Lines",
        ),
        (
            has(0, b"WARMJRNL") && start.contains(&0),
            "a part of a warmcache journal; start a server on its directory to read it",
        ),
        (
            wanted == Wanted::Snapshot && start.iter().take(4).any(|&byte| byte == b'{'),
            "JSON, not a snapshot; `warmcache snapshot import` makes one from JSON Lines",
        ),
        (has(0, b"PK\x03\x04"), "a zip file or a spreadsheet; unzip it, or save the sheet as CSV"),
        (has(0, b"\xd0\xcf\x11\xe0"), "an Excel or Word file; save it as CSV"),
        (
            has(0, b"BZh") && has(4, b"1AY&SY"),
            "bzip2; pipe it through `bzcat`, and give - as the file",
        ),
        (has(0, b"\x04\x22\x4d\x18"), "LZ4; pipe it through `lz4cat`, and give - as the file"),
        (has(0, b"7z\xbc\xaf\x27\x1c"), "a 7-Zip archive; extract the file first"),
        (has(257, b"ustar") && start.contains(&0), "a tar archive; extract the file first"),
        (has(0, b"PAR1\x15"), "Parquet; export it as CSV or JSON Lines"),
        (has(0, b"Obj\x01"), "Avro; export it as CSV or JSON Lines"),
        (has(0, b"SQLite format 3\0"), "an SQLite database; export it as CSV or JSON Lines"),
        (
            is_pcap,
            "a packet capture; export the keys as text, for instance with `tshark -T fields`",
        ),
    ];
    formats.into_iter().find_map(|(matches, explanation)| matches.then_some(explanation))
}

/// Puts a decoder's name in its errors.
struct Named<R>(&'static str, R);

impl<R: Read> Read for Named<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        self.1.read(buffer).map_err(|error| match error.kind() {
            io::ErrorKind::Interrupted => error,
            _ => invalid(format!("its {} compression is damaged or cut short: {error}", self.0)),
        })
    }
}

/// A zstd reader. ruzstd's own stops after one frame, and checks no checksum.
struct Zstd<R> {
    source: R,
    frame: Option<FrameDecoder>,
}

impl<R: BufRead> Zstd<R> {
    /// `None` for a skippable frame.
    fn begin_frame(&mut self) -> io::Result<Option<FrameDecoder>> {
        let mut frame = FrameDecoder::new();
        match frame.init(&mut self.source) {
            Ok(()) => Ok(Some(frame)),
            Err(FrameDecoderError::ReadFrameHeaderError(ReadFrameHeaderError::SkipFrame {
                length,
                ..
            })) => {
                io::copy(&mut (&mut self.source).take(length.into()), &mut io::sink()).map(|_| None)
            }
            Err(error) => Err(io::Error::other(error)),
        }
    }
}

impl<R: BufRead> Read for Zstd<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            match &mut self.frame {
                None if self.source.fill_buf()?.is_empty() => return Ok(0),
                None => self.frame = self.begin_frame()?,
                Some(frame) if frame.can_collect() > 0 => return frame.read(buffer),
                Some(frame) if !frame.is_finished() => {
                    let one_block = BlockDecodingStrategy::UptoBlocks(1);
                    frame.decode_blocks(&mut self.source, one_block).map_err(io::Error::other)?;
                }
                Some(frame) => {
                    let stated = frame.get_checksum_from_data();
                    if stated.is_some() && stated != frame.get_calculated_checksum() {
                        return Err(invalid("a frame fails its checksum"));
                    }
                    self.frame = None;
                }
            }
        }
    }
}
