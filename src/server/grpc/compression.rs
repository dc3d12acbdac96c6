//! Compressed requests.

use std::io::{self, Read};

use flate2::bufread::{MultiGzDecoder, ZlibDecoder};
use http::{HeaderMap, HeaderName, HeaderValue};
use tonic::Status;

pub(super) const GRPC_ENCODING: HeaderName = HeaderName::from_static("grpc-encoding");
pub(super) const GRPC_ACCEPT_ENCODING: HeaderName = HeaderName::from_static("grpc-accept-encoding");
pub(super) const ENCODINGS: HeaderValue = HeaderValue::from_static("identity,gzip,deflate");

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
        match headers.get(GRPC_ENCODING) {
            None => Self::Identity,
            Some(name) if name == "identity" => Self::Identity,
            Some(name) if name == "gzip" => Self::Gzip,
            Some(name) if name == "deflate" => Self::Deflate,
            Some(name) => Self::Unknown(name.clone()),
        }
    }

    /// For a message whose `flag` is not zero.
    pub fn inflater<'a>(&self, flag: u8, bytes: &'a [u8]) -> Result<Inflater<'a>, Status> {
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
    /// Appends up to `len` bytes. Fewer mean that the message is whole.
    pub fn step(&mut self, bytes: &mut Vec<u8>, len: usize) -> Result<usize, Status> {
        let damaged = |error: io::Error| Status::internal(format!("cannot decompress: {error}"));
        self.0.by_ref().take(len as u64).read_to_end(bytes).map_err(damaged)
    }
}
