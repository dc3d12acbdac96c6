//! Reading one segment, and telling what a crash left unsynced from damage.

use std::io::Read;

use super::layout::{Change, FORMAT, MARK_LEN, MARKS, Position, SyncMark, decode_header};
use crate::cache::UnixNanos;
use crate::persist::codec;
use crate::persist::error::SnapshotError;
use crate::persist::frame::{FrameReader, Kind};
use crate::persist::tags::TagList;

/// A segment whose header has been read and checked.
pub(crate) struct SegmentReader<R> {
    frames: FrameReader<R>,
    /// What it continues from; `None` for an empty cache.
    pub follows: Option<Position>,
    /// The latest sync mark. Format version 1 has none.
    pub synced: Option<SyncMark>,
}

/// Where the whole blocks of a segment end.
#[derive(Debug, PartialEq, Eq)]
pub(crate) struct SegmentEnd {
    pub len: u64,
    /// Bytes follow that a crash left incomplete before they were synced.
    pub torn: bool,
}

impl<R: Read> SegmentReader<R> {
    pub fn open(source: R) -> Result<Self, SnapshotError> {
        let mut frames = FrameReader::open(source, &FORMAT)?;
        let follows = decode_header(frames.header()?.fields())?;
        let synced = (frames.version > 1).then(|| latest_mark(&mut frames)).transpose()?;
        Ok(Self { frames, follows, synced })
    }

    /// Gives each change to `apply`, with its time. It is an error if synced ones are missing.
    pub fn replay(
        mut self,
        mut apply: impl FnMut(UnixNanos, Change<'_>),
    ) -> Result<SegmentEnd, SnapshotError> {
        loop {
            let len = self.frames.offset();
            let synced_beyond = self.synced.map(|mark| mark.len).filter(|&synced| synced > len);
            match self.frames.next() {
                Ok(None) => {
                    let Some(synced) = synced_beyond else {
                        return Ok(SegmentEnd { len, torn: false });
                    };
                    let reason = format!("the file ends, but {synced} bytes were synced");
                    return Err(SnapshotError::damaged(len, reason));
                }
                Ok(Some(frame)) if frame.kind == Kind::Block => {
                    let mut fields = frame.fields();
                    let (written_at, mut rest) = (UnixNanos(fields.u64()?), fields.rest);
                    while !rest.is_empty() {
                        let malformed = |_| frame.fields().malformed("an unknown change");
                        let change: Change<'_> = codec::decode(&mut rest).map_err(malformed)?;
                        if change.tags().is_some_and(|tags| TagList::decode(tags).is_none()) {
                            return Err(frame.fields().malformed("tags that cannot be read"));
                        }
                        apply(written_at, change);
                    }
                }
                Ok(Some(frame)) => return Err(frame.fields().malformed("no changes")),
                Err(damage @ SnapshotError::Damaged { .. }) => {
                    let was_synced = match self.synced {
                        Some(_) => synced_beyond.is_some(),
                        // Without a sync mark, only a later intact block shows that this is damage.
                        None => self.frames.any_frame_follows()?,
                    };
                    return if was_synced {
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

/// The marks are rewritten in turn, so a crash tears at most one.
fn latest_mark(frames: &mut FrameReader<impl Read>) -> Result<SyncMark, SnapshotError> {
    let (offset, mut intact) = (frames.offset(), Vec::new());
    for _ in 0..MARKS {
        if let Some(frame) = frames.next_of_size(Kind::SyncMark, MARK_LEN)? {
            intact.push(SyncMark::decode(frame.fields())?);
        }
    }
    let latest = intact.into_iter().max_by_key(|mark| mark.len);
    latest.ok_or_else(|| SnapshotError::damaged(offset, "both sync marks fail their checksums"))
}
