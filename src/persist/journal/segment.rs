//! One segment being written: as a draft, and then as the journal's end.

use std::io::{self, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::SeqCst};

use parking_lot::Mutex;

use super::batch::Batch;
use super::layout::{MARKS, Position, SyncMark, encode_start};
use crate::cache::UnixNanos;
use crate::persist::disk::{Directory, DiskFile, Draft, FileKind};

/// A segment that is not part of the journal yet. Publishing adds all its contents at once.
pub(crate) struct DraftSegment {
    draft: Draft,
    pub sequence: u64,
    written_at: UnixNanos,
    takes_tags: bool,
}

impl DraftSegment {
    pub fn create(
        directory: &Directory,
        sequence: u64,
        follows: Option<Position>,
        first: Batch,
        takes_tags: bool,
    ) -> io::Result<Self> {
        let mut draft = directory.draft(FileKind::Segment, sequence)?;
        draft.write_all(&encode_start(follows, takes_tags)?)?;
        let mut segment = Self { draft, sequence, written_at: first.written_at, takes_tags };
        segment.append(first)?;
        Ok(segment)
    }

    pub fn append(&mut self, mut batch: Batch) -> io::Result<()> {
        self.written_at = batch.written_at;
        self.draft.write_all(batch.seal(self.draft.len())?)
    }

    /// Syncs ahead of time, so that writers wait less when the segment is published.
    pub fn sync(&self) -> io::Result<()> {
        self.draft.sync()
    }

    /// After an error the file may exist all the same.
    pub(super) fn publish(self, directory: &Directory) -> io::Result<OpenSegment> {
        let end = SyncMark { len: self.draft.len(), written_at: self.written_at };
        for index in 0..MARKS {
            let (offset, bytes) = end.encode(index)?;
            self.draft.overwrite(offset, &bytes)?;
        }
        let syncs = Mutex::new(Syncs {
            synced: end.len,
            marked: end.len,
            spare_mark: 0,
            spare_is_newer: false,
        });
        let file = directory.publish(self.draft)?;
        let file = Arc::new(SegmentFile { file, syncs, doubtful_from: NO_FAILURE.into() });
        Ok(OpenSegment {
            sequence: self.sequence,
            takes_tags: self.takes_tags,
            file,
            end,
            torn: false,
        })
    }
}

pub(super) struct OpenSegment {
    pub sequence: u64,
    pub takes_tags: bool,
    file: Arc<SegmentFile>,
    /// What the mark will be once all is synced.
    end: SyncMark,
    /// Bytes that are not part of the journal may lie after `end`.
    torn: bool,
}

impl OpenSegment {
    pub fn len(&self) -> u64 {
        self.end.len
    }

    /// After an error the batch is not in the segment.
    pub fn append(&mut self, mut batch: Batch, sync: bool) -> io::Result<()> {
        self.repair()?;
        let (start, written_at) = (self.end.len, batch.written_at);
        let bytes = batch.seal(start)?;
        self.end = SyncMark { len: start + bytes.len() as u64, written_at };
        let written = self.file.file.write_at(start, bytes);
        let done = written.and_then(|()| if sync { self.file.sync(self.end.len) } else { Ok(()) });
        if done.is_err() {
            let _ = self.cut(start);
        }
        done
    }

    /// Cuts the segment to `len`, which must be the end of a block of the last append. After an
    /// error, nothing more is written until the cut has been retried with success.
    pub fn cut(&mut self, len: u64) -> io::Result<()> {
        self.torn |= len < self.end.len;
        self.end.len = len;
        self.repair()
    }

    pub fn repair(&mut self) -> io::Result<()> {
        if self.torn {
            self.file.cut(self.end.len)?;
            self.torn = false;
        }
        Ok(())
    }

    pub fn sync_point(&self) -> SyncPoint {
        SyncPoint { file: self.file.clone(), mark: self.end }
    }

    /// Why the file no longer holds all that was appended. `None` if it is intact.
    pub fn loss(&self) -> io::Result<Option<&'static str>> {
        if self.end.len > self.file.doubtful_from.load(SeqCst) {
            return Ok(Some("could not be synced"));
        }
        let len = self.file.file.len()?;
        let changed = len < self.end.len || len > self.end.len && !self.torn;
        Ok(changed.then_some("was cut or added to by another program"))
    }
}

/// The journal as far as it had been written at some moment.
pub(crate) struct SyncPoint {
    file: Arc<SegmentFile>,
    mark: SyncMark,
}

impl SyncPoint {
    /// Appends can go on meanwhile.
    pub fn sync(self) -> io::Result<()> {
        self.file.sync(self.mark.len)?;
        self.file.mark(self.mark);
        Ok(())
    }
}

const NO_FAILURE: u64 = u64::MAX;

struct SegmentFile {
    file: Arc<dyn DiskFile>,
    /// Locked during a sync, since the OS reports a failure to only one of two overlapping syncs.
    syncs: Mutex<Syncs>,
    /// After a failed sync the OS may have dropped the pages from here on, so a retry proves nothing.
    doubtful_from: AtomicU64,
}

struct Syncs {
    synced: u64,
    marked: u64,
    /// The mark that may be written over, since the other one is synced.
    spare_mark: usize,
    spare_is_newer: bool,
}

impl SegmentFile {
    fn sync(&self, len: u64) -> io::Result<()> {
        let mut syncs = self.syncs.lock();
        if syncs.synced >= len { Ok(()) } else { self.sync_locked(&mut syncs, len) }
    }

    fn sync_locked(&self, syncs: &mut Syncs, len: u64) -> io::Result<()> {
        if len > self.doubtful_from.load(SeqCst) {
            return Err(io::Error::other("an earlier sync of the journal failed"));
        }
        let synced = self.file.sync();
        self.doubtful_from.store(if synced.is_ok() { NO_FAILURE } else { syncs.synced }, SeqCst);
        if std::mem::take(&mut syncs.spare_is_newer) && synced.is_ok() {
            syncs.spare_mark = (syncs.spare_mark + 1) % MARKS;
        }
        synced.map(|()| syncs.synced = len)
    }

    /// Syncs the cut, or a power loss could bring the removed blocks back among newer ones.
    fn cut(&self, len: u64) -> io::Result<()> {
        let mut syncs = self.syncs.lock();
        syncs.synced = syncs.synced.min(len);
        self.file.truncate(len)?;
        self.sync_locked(&mut syncs, len)
    }

    /// Records a synced length. It reaches the disk with the next sync; an older mark is safe too.
    fn mark(&self, mark: SyncMark) {
        let mut syncs = self.syncs.lock();
        if mark.len > syncs.marked
            && let Ok((offset, bytes)) = mark.encode(syncs.spare_mark)
        {
            syncs.spare_is_newer = self.file.write_at(offset, &bytes).is_ok();
            syncs.marked = mark.len;
        }
    }
}
