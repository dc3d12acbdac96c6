//! Appending to the journal: its lock, when it is synced, and how large it has grown.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};

use crate::cache::{Clock, Limits, Moment};
use crate::persist::disk::Directory;
use crate::persist::journal::{Batch, Change, DraftSegment, Journal, Position};
use crate::store::data::Dataset;
use crate::store::options::JournalMode;

/// In `write` mode, a sync is due this long after the first change that needs one.
const SYNC_DELAY: Duration = Duration::from_millis(750);

pub(crate) struct JournalWriter {
    segments: Mutex<Journal>,
    mode: JournalMode,
    clock: Clock,
    sync_due: Mutex<Moment>,
    /// Written since the last snapshot began.
    bytes: AtomicU64,
}

/// Held from a change's append until it is applied, so that the journal's order is the cache's.
pub(crate) struct JournalGuard<'a> {
    writer: &'a JournalWriter,
    pub segments: MutexGuard<'a, Journal>,
    /// The bytes that it has written, with any that it took back.
    pub appended: u64,
}

/// A snapshot's place in the journal.
pub(super) struct SnapshotStart {
    pub sequence: u64,
    superseded_bytes: u64,
}

impl JournalWriter {
    /// Goes on after files that end at `end`, with `bytes` of journal. It touches no file yet.
    pub fn new(
        directory: Arc<Directory>,
        mode: JournalMode,
        dataset: &Dataset,
        end: Option<Position>,
        bytes: u64,
    ) -> Self {
        let segments = Mutex::new(match mode {
            JournalMode::Off => Journal::off(directory, end),
            _ => Journal::new(directory, end, first_batch(dataset)),
        });
        let (clock, sync_due) = (dataset.clock().clone(), Mutex::new(Moment::NEVER));
        Self { segments, mode, clock, sync_due, bytes: bytes.into() }
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.mode != JournalMode::Off
    }

    pub fn bytes(&self) -> u64 {
        self.bytes.load(Relaxed)
    }

    pub fn lock(&self) -> JournalGuard<'_> {
        JournalGuard { writer: self, segments: self.segments.lock(), appended: 0 }
    }

    pub fn sync_is_due(&self) -> bool {
        self.clock.has_passed(*self.sync_due.lock())
    }

    /// Syncs all that has been acknowledged, while writes go on.
    pub fn sync(&self) -> io::Result<()> {
        let segments = self.segments.lock();
        *self.sync_due.lock() = Moment::NEVER;
        let point = segments.sync_point();
        drop(segments);
        point.map_or(Ok(()), |point| point.sync())
    }

    pub(super) fn begin_snapshot(&self, dataset: &Dataset) -> io::Result<SnapshotStart> {
        // Leaves little to sync while writers wait.
        self.sync()?;
        let mut segments = self.segments.lock();
        // Once the tags are gone, so that an earlier release can read the files again.
        segments.takes_tags = dataset.has_tags();
        let sequence = segments.begin_snapshot(first_batch(dataset))?;
        Ok(SnapshotStart { sequence, superseded_bytes: self.bytes() })
    }

    /// The snapshot is on disk.
    pub(super) fn end_snapshot(&self, start: SnapshotStart, dataset: &Dataset) {
        self.bytes.fetch_sub(start.superseded_bytes, Relaxed);
        self.segments.lock().end_snapshot(start.sequence, first_batch(dataset));
    }
}

impl JournalGuard<'_> {
    pub fn syncs_each_append(&self) -> bool {
        self.writer.mode == JournalMode::Fsync
    }

    /// After an error nothing of the batch is in the journal.
    pub fn append(&mut self, batch: Batch) -> io::Result<()> {
        if batch.len() > 0 {
            let sync = self.syncs_each_append();
            let len = self.segments.append(batch, sync)?;
            self.writer.bytes.fetch_add(len, Relaxed);
            self.appended += len;
        }
        Ok(())
    }

    pub fn append_one(&mut self, change: &Change<'_>) -> io::Result<()> {
        self.append(Batch::new(self.writer.clock.reading().wall).with(change))
    }

    /// Removes the last `bytes` of the last append, from a place where its batch was split.
    pub fn take_back(&mut self, bytes: u64) -> io::Result<()> {
        self.writer.bytes.fetch_sub(bytes, Relaxed);
        self.segments.take_back(bytes)
    }

    /// Goes on in a segment that was written beforehand.
    pub fn switch_to(&mut self, segment: DraftSegment) -> io::Result<()> {
        self.segments.switch_to(segment)?;
        self.writer.bytes.fetch_add(self.segments.end().map_or(0, |end| end.len), Relaxed);
        Ok(())
    }
}

/// From here on, what was appended is final.
impl Drop for JournalGuard<'_> {
    fn drop(&mut self) {
        if self.appended > 0 && self.syncs_each_append() {
            // It is synced already, so this only notes that in the file.
            let _ = self.segments.sync_point().map(|point| point.sync());
        } else if self.appended > 0 {
            let mut due = self.writer.sync_due.lock();
            if *due == Moment::NEVER {
                *due = self.writer.clock.deadline(Some(SYNC_DELAY));
            }
        }
    }
}

/// Every segment begins with the limits, so that they outlive the loss of a snapshot.
pub(super) fn first_batch(dataset: &Dataset) -> Batch {
    Batch::new(dataset.clock().reading().wall).with(&resize_change(dataset.target_limits()))
}

pub(in crate::store) fn resize_change(limits: Limits) -> Change<'static> {
    Change::Resize { max_capacity: limits.max_capacity, max_bytes: limits.max_weight }
}
