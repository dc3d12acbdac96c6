//! Reading one segment, and telling a torn tail from damage.

use std::io::Read;

use super::layout::{Change, FORMAT, Position, decode_header};
use crate::cache::UnixNanos;
use crate::persist::codec;
use crate::persist::error::SnapshotError;
use crate::persist::frame::{FrameReader, Kind};

/// A segment whose header has been read and checked.
pub(crate) struct SegmentReader<R> {
    frames: FrameReader<R>,
    /// What it continues from; `None` for an empty cache.
    pub follows: Option<Position>,
}

/// Where the whole batches of a segment end.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct SegmentEnd {
    pub len: u64,
    /// Bytes follow that hold no batch: what a crash in mid-append leaves.
    pub torn: bool,
}

impl<R: Read> SegmentReader<R> {
    pub fn open(source: R) -> Result<Self, SnapshotError> {
        let mut frames = FrameReader::open(source, &FORMAT)?;
        let follows = decode_header(frames.header()?.fields())?;
        Ok(Self { frames, follows })
    }

    /// Gives each change to `apply`, with its time. A bad batch with a good one after it is an error.
    pub fn replay(
        mut self,
        mut apply: impl FnMut(UnixNanos, Change<'_>),
    ) -> Result<SegmentEnd, SnapshotError> {
        loop {
            let len = self.frames.offset();
            match self.frames.next() {
                Ok(None) => return Ok(SegmentEnd { len, torn: false }),
                Ok(Some(frame)) if frame.kind == Kind::Block => {
                    let mut fields = frame.fields();
                    let (written_at, mut rest) = (UnixNanos(fields.u64()?), fields.rest);
                    while !rest.is_empty() {
                        let malformed = |_| frame.fields().malformed("an unknown change");
                        apply(written_at, codec::decode(&mut rest).map_err(malformed)?);
                    }
                }
                Ok(Some(frame)) => return Err(frame.fields().malformed("no changes")),
                Err(damage @ SnapshotError::Damaged { .. }) => {
                    let in_the_middle = self.frames.any_frame_follows()?;
                    return if in_the_middle {
                        Err(damage)
                    } else {
                        Ok(SegmentEnd { len, torn: true })
                    };
                }
                Err(error) => return Err(error),
            }
        }
    }
}
