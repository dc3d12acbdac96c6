//! The store's side of the journal: what is written for each change, and whether writing works.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, MutexGuard};
use tracing::{error, info};

use super::dataset::Dataset;
use super::error::StoreError;
use super::options::{JournalMode, Options};
use super::record::Record;
use crate::cache::{Clock, ClockReading, Limits, Moment};
use crate::persist::disk::{Directory, is_full};
use crate::persist::journal::{Batch, Change, Journal, Position, Segment};

/// A restore is journalled in batches of about this size.
const RESTORE_BATCH_BYTES: usize = 256 << 10;

/// With the journal off it locks and writes nothing, so callers need not ask.
pub(super) struct JournalWriter {
    journal: Option<Mutex<Journal>>,
    directory: Arc<Directory>,
    clock: Clock,
    bytes: AtomicU64,
    failures: AtomicU64,
    failing: AtomicBool,
}

pub(crate) struct JournalStatus {
    /// What a restart would replay: the bytes written since the last snapshot began.
    pub bytes: u64,
    pub failures: u64,
    /// Whether writes are being refused.
    pub failing: bool,
}

/// Held from a change's append until it is applied, so that the journal's order is the cache's.
pub(super) struct JournalGuard<'a> {
    writer: &'a JournalWriter,
    journal: Option<MutexGuard<'a, Journal>>,
}

impl JournalWriter {
    /// Goes on from `follows`, where `dataset` stands. On a full disk, the first write retries.
    pub fn start(
        directory: Arc<Directory>,
        options: &Options,
        dataset: &Dataset,
        follows: Option<Position>,
        replayed_bytes: u64,
    ) -> io::Result<Self> {
        let mut writer = Self {
            journal: None,
            directory: directory.clone(),
            clock: options.clock.clone(),
            bytes: replayed_bytes.into(),
            failures: AtomicU64::new(0),
            failing: AtomicBool::new(false),
        };
        if options.journal != JournalMode::Off {
            let sync_each_append = options.journal == JournalMode::Fsync;
            let mut journal =
                Journal::new(directory, follows, writer.first_batch(dataset), sync_each_append);
            match journal.start() {
                Err(error) if is_full(&error) => writer.note_failing(&error),
                started => started?,
            }
            writer.journal = Some(Mutex::new(journal));
        }
        Ok(writer)
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.journal.is_some()
    }

    pub fn status(&self) -> JournalStatus {
        JournalStatus {
            bytes: self.bytes.load(Relaxed),
            failures: self.failures.load(Relaxed),
            failing: self.failing.load(Relaxed),
        }
    }

    pub fn lock(&self) -> JournalGuard<'_> {
        JournalGuard { writer: self, journal: self.journal.as_ref().map(Mutex::lock) }
    }

    /// Starts a segment for a snapshot that is about to be taken. Returns the number that they
    /// share, and the bytes that the snapshot will supersede.
    pub fn rotate(&self, dataset: &Dataset) -> io::Result<(u64, u64)> {
        let mut guard = self.lock();
        let sequence = match &mut guard.journal {
            Some(journal) => journal.rotate(self.first_batch(dataset))?,
            None => self.directory.next_sequence()?,
        };
        Ok((sequence, self.bytes.load(Relaxed)))
    }

    /// A snapshot now holds what these bytes did.
    pub fn supersede(&self, bytes: u64) {
        self.bytes.fetch_sub(bytes, Relaxed);
    }

    /// A segment that rebuilds `dataset` from nothing, so a restore survives whichever snapshot
    /// a later recovery starts from. [`JournalGuard::switch_to`] makes it part of the journal.
    pub fn draft_restore(&self, dataset: &Dataset) -> io::Result<Option<Segment>> {
        let Some(journal) = &self.journal else { return Ok(None) };
        // Or a write could start it meanwhile, in a segment that would come after this one.
        journal.lock().start()?;
        let sequence = self.directory.next_sequence()?;
        let mut segment =
            Segment::draft(&self.directory, sequence, None, self.first_batch(dataset))?;
        let now = self.clock.reading();
        let newest_first: Vec<_> = dataset.list("").collect();
        let mut batch = self.batch();
        for listed in newest_first.into_iter().rev() {
            if batch.len() >= RESTORE_BATCH_BYTES {
                segment.append(std::mem::replace(&mut batch, self.batch()))?;
            }
            batch.push(&put_change(&listed.data, listed.deadline, now));
        }
        segment.append(batch)?;
        segment.sync()?;
        Ok(Some(segment))
    }

    fn batch(&self) -> Batch {
        Batch::new(self.clock.reading().wall)
    }

    /// Every segment begins with the limits, so that they outlive the loss of a snapshot.
    fn first_batch(&self, dataset: &Dataset) -> Batch {
        self.batch().with(&resize_change(dataset.target_limits()))
    }

    fn note_failing(&self, error: &io::Error) {
        if !self.failing.swap(true, Relaxed) {
            error!(%error, "the journal cannot be written; refusing writes until it can");
        }
    }
}

impl JournalGuard<'_> {
    /// After an error nothing of the batch is in the journal.
    pub fn append(&mut self, batch: Batch) -> Result<(), StoreError> {
        let (writer, Some(journal)) = (self.writer, &mut self.journal) else { return Ok(()) };
        let before = journal.len();
        if let Err(error) = journal.append(batch) {
            writer.failures.fetch_add(1, Relaxed);
            writer.note_failing(&error);
            return Err(StoreError::Journal(error.into()));
        }
        writer.bytes.fetch_add(journal.len() - before, Relaxed);
        if writer.failing.swap(false, Relaxed) {
            info!("the journal can be written again; accepting writes");
        }
        Ok(())
    }

    pub fn append_one(&mut self, change: &Change<'_>) -> Result<(), StoreError> {
        self.append(self.writer.batch().with(change))
    }

    /// Goes on in what [`JournalWriter::draft_restore`] gave.
    pub fn switch_to(&mut self, segment: Option<Segment>) -> io::Result<()> {
        if let Some((journal, segment)) = self.journal.as_mut().zip(segment) {
            journal.switch_to(segment)?;
            self.writer.bytes.fetch_add(journal.len(), Relaxed);
        }
        Ok(())
    }
}

pub(super) fn put_change<'a>(
    record: &'a Record,
    deadline: Moment,
    now: ClockReading,
) -> Change<'a> {
    let expires_at = now.to_wall(deadline).map(|time| time.0);
    Change::Put { key: record.key(), value: record.value(), expires_at }
}

pub(super) fn resize_change(limits: Limits) -> Change<'static> {
    Change::Resize { max_capacity: limits.max_capacity, max_bytes: limits.max_weight }
}
