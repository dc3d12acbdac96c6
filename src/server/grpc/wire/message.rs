//! A request that has arrived whole.

use bytes::Bytes;
use tonic::Status;

use super::assembly::before_value;
use super::framing::prefix;
use crate::server::net::{SMALL_MESSAGE_LEN, Share};
use crate::store::Record;

#[derive(Default)]
pub(crate) struct Message {
    pub bytes: Bytes,
    /// A put's key and value, if they were taken out as they arrived.
    pub record: Option<Record>,
    /// Its count in the bytes in flight. `None` for a small message that came in one piece.
    /// It is the last field, so that it is given back only once the others are freed.
    pub share: Option<Share>,
}

impl Message {
    /// A copy to forward, in case the cache turns out to have been handed over.
    ///
    /// It is the last to hold the bytes, so it takes the share. The memory limit would take bytes
    /// that outlive their share for entries, and lower the cache's ceiling.
    #[inline]
    pub fn spare(&mut self) -> Self {
        Self { bytes: self.bytes_to_keep(), record: self.record.clone(), share: self.share.take() }
    }

    /// A small message is a slice of the connection's buffer, and would keep all of it alive.
    #[inline]
    pub fn bytes_to_keep(&self) -> Bytes {
        if self.share.is_some() { self.bytes.clone() } else { Bytes::copy_from_slice(&self.bytes) }
    }

    pub fn len(&self) -> usize {
        self.bytes.len() + self.record.as_ref().map_or(0, Record::data_len)
    }

    /// With its prefix, and with any value put back. Not for Pipeline requests.
    pub fn framed(&self) -> Vec<Bytes> {
        let mut pieces = vec![self.bytes.clone()];
        if let Some(record) = &self.record {
            pieces.extend([before_value(record), Bytes::from_owner(record.clone())]);
        }
        let len = pieces.iter().map(Bytes::len).sum();
        pieces.insert(0, Bytes::copy_from_slice(&prefix(len)));
        if len <= SMALL_MESSAGE_LEN { vec![pieces.concat().into()] } else { pieces }
    }

    /// The same, copied into one piece.
    pub fn framed_whole(&self) -> Bytes {
        self.framed().concat().into()
    }

    /// It keeps the bytes, so that they can still be forwarded.
    pub fn peek<T: prost::Message + Default>(&self) -> Result<T, Status> {
        decode(self.bytes.clone())
    }

    #[inline]
    pub fn decode<T: prost::Message + Default>(&mut self) -> Result<T, Status> {
        decode(std::mem::take(&mut self.bytes))
    }
}

#[inline]
pub(crate) fn decode<T: prost::Message + Default>(bytes: Bytes) -> Result<T, Status> {
    T::decode(bytes).map_err(|error| Status::invalid_argument(error.to_string()))
}
