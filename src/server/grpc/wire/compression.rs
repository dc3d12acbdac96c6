//! Compressed requests.

use std::io::{self, BufRead, Read};

use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, HeaderName, HeaderValue};
use tonic::Status;

pub(crate) const GRPC_ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");
pub(super) const GRPC_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
pub(super) const ENCODINGS: HeaderValue = HeaderValue::from_static("identity,gzip,deflate");

/// The most input for one step, since some input takes long to inflate and gives no output.
const INPUT_STEP: usize = 16 << 10;

/// How a request's compressed messages are compressed. Replies never are.
pub(super) enum Encoding {
    Identity,
    Gzip,
    Deflate,
    /// An error only if a message uses it.
    Unknown(HeaderValue),
}

impl Encoding {
    #[inline]
    pub fn of(headers: &HeaderMap) -> Self {
        match super::headers::find(headers, &GRPC_ENCODING) {
            None => Self::Identity,
            Some(name) if name == "identity" => Self::Identity,
            Some(name) if name == "gzip" => Self::Gzip,
            Some(name) if name == "deflate" => Self::Deflate,
            Some(name) => Self::Unknown(name.clone()),
        }
    }

    /// For a message whose `flag` is not zero.
    pub fn inflater<'a>(&self, flag: u8, bytes: &'a [u8]) -> Result<Inflater<'a>, Status> {
        let bytes = Paced { rest: bytes, allowance: INPUT_STEP };
        Ok(Inflater(match self {
            _ if flag != 1 => {
                let message = format!("a message's compressed flag must be 0 or 1, but is {flag}");
                return Err(Status::internal(message));
            }
            Self::Gzip => Box::new(MultiGzDecoder::new(bytes)),
            Self::Deflate => Box::new(ZlibDecoder::new(bytes)),
            Self::Identity => {
                return Err(Status::internal(
                    "a message is compressed, but grpc-encoding is not set",
                ));
            }
            Self::Unknown(name) => {
                let message = format!("grpc-encoding: must be gzip or deflate, but is {name:?}");
                return Err(Status::unimplemented(message));
            }
        }))
    }
}

pub(super) struct Inflater<'a>(Box<dyn Read + Send + 'a>);

impl Inflater<'_> {
    /// Appends to `bytes`, up to a length of `max_len`. Tells whether the message is whole.
    pub fn step(&mut self, bytes: &mut Vec<u8>, max_len: usize) -> Result<bool, Status> {
        match self.0.by_ref().take((max_len - bytes.len()) as u64).read_to_end(bytes) {
            Ok(_) => Ok(bytes.len() < max_len),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => Ok(false),
            Err(error) => Err(Status::internal(format!("cannot decompress: {error}"))),
        }
    }
}

/// Interrupts its reader after each [`INPUT_STEP`].
struct Paced<'a> {
    rest: &'a [u8],
    allowance: usize,
}

impl BufRead for Paced<'_> {
    fn fill_buf(&mut self) -> io::Result<&[u8]> {
        if self.allowance == 0 {
            self.allowance = INPUT_STEP;
            return Err(io::ErrorKind::WouldBlock.into());
        }
        Ok(&self.rest[..self.rest.len().min(self.allowance)])
    }

    fn consume(&mut self, len: usize) {
        self.rest = &self.rest[len..];
        self.allowance -= len;
    }
}

impl Read for Paced<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let len = self.fill_buf()?.read(buffer)?;
        self.consume(len);
        Ok(len)
    }
}

#[cfg(test)]
mod tests {
    use flate2::Compression;
    use flate2::read::{GzEncoder, ZlibEncoder};

    use super::*;

    /// The message, and the number of steps that it took.
    fn inflate(encoding: &Encoding, compressed: &[u8]) -> (Vec<u8>, usize) {
        let (mut inflater, mut bytes) = (encoding.inflater(1, compressed).unwrap(), Vec::new());
        let steps = (1..).find(|_| inflater.step(&mut bytes, 1 << 20).unwrap()).unwrap();
        (bytes, steps)
    }

    #[test]
    fn input_that_gives_nothing_still_goes_in_steps() {
        let (header, four_empty_blocks) = (b"\x1f\x8b\x08\0\0\0\0\0\0\0", b"\x02\x08\x20\x80\0");
        let blocks = four_empty_blocks.repeat(INPUT_STEP);
        let compressed = [&header[..], &blocks, b"\x03\0", &[0; 8]].concat();
        assert_eq!(inflate(&Encoding::Gzip, &compressed), (Vec::new(), 6));
    }

    #[test]
    fn a_step_may_end_anywhere_in_a_trailer_or_the_next_header() {
        for len in INPUT_STEP - 50..INPUT_STEP {
            let (message, mut gzip, mut zlib) = (vec![7; len], Vec::new(), Vec::new());
            GzEncoder::new(&message[..], Compression::none()).read_to_end(&mut gzip).unwrap();
            ZlibEncoder::new(&message[..], Compression::none()).read_to_end(&mut zlib).unwrap();
            assert!(inflate(&Encoding::Gzip, &gzip.repeat(2)).0 == message.repeat(2), "{len}");
            assert!(inflate(&Encoding::Deflate, &zlib).0 == message, "{len}");
        }
    }
}
