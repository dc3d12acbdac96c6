//! Writing a snapshot.
//!
//! On one thread: a second one that encodes ahead saves a fifth of the time, and takes the core
//! that requests would have had.

use std::io::Write;

use serde::Serialize;

use super::layout::{FORMAT, Header, SnapshotEntry};
use crate::persist::error::SnapshotError;
use crate::persist::frame::{FrameBuf, Kind};

/// A block ends with the entry that takes it past this. Small enough to stay in the CPU's cache
/// between encoding, checksumming and writing.
const BLOCK_TARGET: usize = 256 << 10;

/// Writes `entries`, which must be as many as the header says. Returns the file's size.
pub(crate) fn write<K: Serialize, V: Serialize>(
    mut out: impl Write,
    header: &Header,
    entries: impl Iterator<Item = SnapshotEntry<K, V>>,
) -> Result<u64, SnapshotError> {
    let preamble = FORMAT.preamble();
    out.write_all(&preamble)?;
    let mut offset = preamble.len() as u64;
    let mut emit = |kind, frame: &mut FrameBuf| {
        let bytes = frame.seal(kind, offset)?;
        offset += bytes.len() as u64;
        out.write_all(bytes).map(|()| frame.clear())
    };

    let mut frame = FrameBuf::with_capacity(4096);
    header.encode(frame.tail());
    emit(Kind::Header, &mut frame)?;
    let mut count = 0u64;
    for entry in entries {
        entry.encode(frame.tail())?;
        count += 1;
        if frame.payload_len() >= BLOCK_TARGET {
            emit(Kind::Block, &mut frame)?;
        }
    }
    if frame.payload_len() > 0 {
        emit(Kind::Block, &mut frame)?;
    }
    frame.tail().extend(count.to_le_bytes());
    emit(Kind::Footer, &mut frame)?;
    out.flush()?;
    Ok(offset)
}
