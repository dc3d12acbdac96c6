//! Writing a snapshot: one thread encodes blocks while the caller's writes them.

use std::io::Write;
use std::sync::mpsc;
use std::thread;

use serde::Serialize;

use super::layout::{FORMAT, Header, Stored};
use crate::persist::SnapshotError;
use crate::persist::frame::{FrameBuf, Kind};

/// A block ends with the entry that takes it past this. Small enough to stay in the CPU's cache
/// between encoding, checksumming and writing.
const BLOCK_TARGET: usize = 256 << 10;
/// Blocks encoded ahead of the writer.
const QUEUE: usize = 8;

/// Writes `entries`, which must be as many as the header says. Returns the file's size.
pub(crate) fn write<K: Serialize, V: Serialize>(
    mut out: impl Write,
    header: &Header,
    entries: impl Iterator<Item = Stored<K, V>> + Send,
) -> Result<u64, SnapshotError> {
    let preamble = FORMAT.preamble();
    out.write_all(&preamble)?;
    let mut offset = preamble.len() as u64;
    let mut emit = |kind, frame: &mut FrameBuf| {
        let bytes = frame.seal(kind, offset)?;
        offset += bytes.len() as u64;
        out.write_all(bytes)
    };

    let mut frame = FrameBuf::with_capacity(64);
    header.encode(frame.tail());
    emit(Kind::Header, &mut frame)?;

    let count = thread::scope(|scope| {
        let (sender, blocks) = mpsc::sync_channel(QUEUE);
        let encoder = thread::Builder::new()
            .name("warmcache-encode".into())
            .spawn_scoped(scope, move || encode_blocks(entries, &sender))?;
        for mut block in blocks {
            emit(Kind::Block, &mut block)?;
        }
        encoder.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })?;

    frame.clear();
    frame.tail().extend(count.to_le_bytes());
    emit(Kind::Footer, &mut frame)?;
    out.flush()?;
    Ok(offset)
}

/// Stops early if the writer has gone, which then has an error of its own to report.
fn encode_blocks<K: Serialize, V: Serialize>(
    entries: impl Iterator<Item = Stored<K, V>>,
    blocks: &mpsc::SyncSender<FrameBuf>,
) -> Result<u64, SnapshotError> {
    let mut block = FrameBuf::with_capacity(0);
    let mut count = 0;
    for entry in entries {
        entry.encode(block.tail())?;
        count += 1;
        if block.payload_len() >= BLOCK_TARGET {
            let next = FrameBuf::with_capacity(BLOCK_TARGET + BLOCK_TARGET / 8);
            if blocks.send(std::mem::replace(&mut block, next)).is_err() {
                return Ok(count);
            }
        }
    }
    if block.payload_len() > 0 {
        let _ = blocks.send(block);
    }
    Ok(count)
}
