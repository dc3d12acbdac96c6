//! The store's side of the journal: its lock, when it is synced, and when it goes on in a new segment
//! or is abandoned.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tracing::{error, warn};

use super::journal_health::{Health, JournalStatus};
use super::space::{Room, is_in_reserve};
use crate::cache::{Clock, ClockReading, Limits, Moment};
use crate::persist::disk::{Directory, Finding, NumberedFile, is_full};
use crate::persist::journal::{Batch, Change, DraftSegment, Journal, Position};
use crate::store::data::{Dataset, Record};
use crate::store::options::{JournalMode, Options};

/// A restore is journalled in batches of about this size.
const RESTORE_BATCH_BYTES: usize = 256 << 10;
/// In `write` mode, a sync is due this long after the first change that needs one.
const SYNC_DELAY: Duration = Duration::from_millis(750);

/// With the journal off it writes nothing, so callers need not ask.
pub(crate) struct JournalWriter {
    journal: Mutex<Option<Journal>>,
    /// With the journal off: where a restart would end.
    saved_end: Mutex<Option<Position>>,
    mode: JournalMode,
    /// It goes on from files that lack changes, which a server without a journal made.
    is_behind: AtomicBool,
    directory: Arc<Directory>,
    clock: Clock,
    sync_due: Mutex<Moment>,
    bytes: AtomicU64,
    /// What can be appended before the free space needs another look.
    allowance: AtomicI64,
    pub health: Health,
    loss_reported: AtomicBool,
    /// The number of the last snapshot that was logged as copied in.
    copy_reported: AtomicU64,
}

/// Held from a change's append until it is applied, so that the journal's order is the cache's.
pub(crate) struct JournalGuard<'a> {
    writer: &'a JournalWriter,
    journal: MutexGuard<'a, Option<Journal>>,
    appended: bool,
}

/// A snapshot's place in the journal.
pub(crate) struct SnapshotStart {
    pub sequence: u64,
    superseded_bytes: u64,
}

impl JournalWriter {
    /// Goes on from `follows`. It touches no file until [`JournalGuard::start`] or the first write.
    pub fn new(
        directory: Arc<Directory>,
        options: &Options,
        dataset: &Dataset,
        follows: Option<Position>,
        replayed_bytes: u64,
    ) -> Self {
        let writer = Self {
            journal: Mutex::new(None),
            saved_end: Mutex::new(follows),
            mode: options.journal,
            is_behind: AtomicBool::new(false),
            directory: directory.clone(),
            clock: options.clock.clone(),
            sync_due: Mutex::new(Moment::NEVER),
            bytes: replayed_bytes.into(),
            allowance: AtomicI64::new(0),
            health: Health::new(options.clock.clone()),
            loss_reported: AtomicBool::new(false),
            copy_reported: AtomicU64::new(0),
        };
        if writer.is_on() {
            *writer.journal.lock() =
                Some(Journal::new(directory, follows, writer.first_batch(dataset)));
        }
        writer
    }

    #[inline]
    pub fn is_on(&self) -> bool {
        self.mode != JournalMode::Off
    }

    /// Whether a restart would find every change.
    pub fn is_complete(&self) -> bool {
        self.is_on() && !self.is_behind.load(Relaxed)
    }

    /// It is not complete until the next snapshot.
    pub fn fall_behind(&self) {
        self.is_behind.store(self.is_on(), Relaxed);
    }

    pub fn lock(&self) -> JournalGuard<'_> {
        JournalGuard { writer: self, journal: self.journal.lock(), appended: false }
    }

    pub fn sync_is_due(&self) -> bool {
        self.clock.has_passed(*self.sync_due.lock())
    }

    /// Syncs all that has been acknowledged, while writes go on.
    pub fn sync(&self) -> io::Result<()> {
        let guard = self.lock();
        *self.sync_due.lock() = Moment::NEVER;
        let point = guard.journal.as_ref().and_then(|journal| journal.sync_point());
        drop(guard);
        point.map_or(Ok(()), |point| point.sync())
    }

    pub fn status(&self) -> JournalStatus {
        self.health.status(self.bytes.load(Relaxed))
    }

    pub fn allowance(&self) -> u64 {
        self.allowance.load(Relaxed).max(0) as u64
    }

    pub fn set_allowance(&self, bytes: u64) {
        self.allowance.store(bytes as i64, Relaxed);
    }

    /// Has the next write look at the free space.
    pub fn recheck_space(&self) {
        self.set_allowance(0);
    }

    fn batch(&self) -> Batch {
        Batch::new(self.clock.reading().wall)
    }

    /// Every segment begins with the limits, so that they outlive the loss of a snapshot.
    fn first_batch(&self, dataset: &Dataset) -> Batch {
        self.batch().with(&resize_change(dataset.target_limits()))
    }
}

/// Snapshots and restores. The caller holds the snapshots' lock.
impl JournalWriter {
    /// If a restart would not find all that it should, returns why, and refuses all changes until
    /// the next snapshot.
    pub fn abandon_if_broken(&self, dataset: &Dataset) -> io::Result<Option<String>> {
        let mut guard = self.lock();
        self.directory.look_again();
        let Some(loss) = guard.verify_files(dataset)? else { return Ok(None) };
        if !self.loss_reported.swap(true, Relaxed) {
            error!("{loss}, so a restart would lose data; saving the whole cache again");
        }
        let failed = |error: io::Error| io::Error::new(error.kind(), format!("{loss}: {error}"));
        self.directory.reclaim_path().map_err(failed)?;
        guard.abandon(&loss);
        Ok(Some(loss))
    }

    /// For a dataset that was put in place without the journal: only a snapshot can record that.
    pub fn abandon(&self) {
        self.loss_reported.store(true, Relaxed);
        self.lock().abandon("the cache is unsaved");
    }

    pub fn check_room_for_snapshot(&self, dataset: &Dataset) -> io::Result<()> {
        let least = *dataset.snapshot_size().start();
        let is_hopeless = |free| is_in_reserve(free) && free < least;
        if self.is_on() && self.directory.free_bytes().is_some_and(is_hopeless) {
            return Err(Room::refusal());
        }
        Ok(())
    }

    /// Starts a segment, so that whatever the snapshot's copy misses is in it. An abandoned journal
    /// needs none: nothing changes, so the copy misses nothing.
    pub fn begin_snapshot(&self, dataset: &Dataset) -> io::Result<SnapshotStart> {
        // Leaves little to sync while writers wait.
        self.sync()?;
        let mut guard = self.lock();
        let sequence = match &mut *guard.journal {
            Some(journal) if !journal.is_abandoned() => {
                journal.rotate(self.first_batch(dataset))?
            }
            _ => self.directory.next_sequence()?,
        };
        Ok(SnapshotStart { sequence, superseded_bytes: self.bytes.load(Relaxed) })
    }

    /// The snapshot is on disk.
    pub fn end_snapshot(&self, start: SnapshotStart, dataset: &Dataset) {
        self.bytes.fetch_sub(start.superseded_bytes, Relaxed);
        self.loss_reported.store(false, Relaxed);
        if self.is_behind.swap(false, Relaxed) {
            self.directory.mark_journalled();
        }
        *self.saved_end.lock() = Some(Position { sequence: start.sequence, len: 0 });
        if let Some(journal) = self.lock().journal.as_mut().filter(|it| it.is_abandoned()) {
            journal.resume_after(start.sequence, self.first_batch(dataset));
            // Or else the first write tries again.
            let _ = journal.start();
        }
    }

    /// A segment that rebuilds `dataset` from nothing, so a restore survives whichever snapshot
    /// a later recovery starts from. [`JournalGuard::switch_to`] makes it part of the journal.
    pub fn draft_restore(&self, dataset: &Dataset) -> io::Result<Option<DraftSegment>> {
        match &mut *self.journal.lock() {
            // Or a write could start it meanwhile, in a segment that would come after this one.
            Some(journal) => journal.start()?,
            None => return Ok(None),
        }
        let sequence = self.directory.next_sequence()?;
        let mut segment =
            DraftSegment::create(&self.directory, sequence, None, self.first_batch(dataset))?;
        let now = self.clock.reading();
        let newest_first: Vec<_> = dataset.list("").collect();
        let mut batch = Batch::new(now.wall);
        for listed in newest_first.into_iter().rev() {
            if batch.len() >= RESTORE_BATCH_BYTES {
                segment.append(std::mem::replace(&mut batch, Batch::new(now.wall)))?;
            }
            batch.push(&put_change(&listed.data, listed.expiry.deadline, now));
        }
        segment.append(batch)?;
        segment.sync()?;
        Ok(Some(segment))
    }
}

impl JournalGuard<'_> {
    /// Makes the first segment. On a full disk, the first write retries.
    pub fn start(&mut self) -> io::Result<()> {
        let Some(journal) = &mut *self.journal else { return Ok(()) };
        let is_tight = self.writer.directory.free_bytes().is_some_and(is_in_reserve);
        match if is_tight { Err(Room::refusal()) } else { journal.start() } {
            Err(error) if is_full(&error) => self.writer.health.note_refusal(&error),
            started => started?,
        }
        Ok(())
    }

    pub fn abandon(&mut self, reason: &str) {
        self.journal.iter_mut().for_each(|journal| journal.abandon(reason));
    }

    /// Syncs the journal, and returns where a restart would end. `None` for an empty cache.
    pub fn synced_end(&mut self) -> io::Result<Option<Position>> {
        self.journal.as_mut().map_or(Ok(*self.writer.saved_end.lock()), Journal::synced_end)
    }

    /// Returns why a restart would not find all that it should, if it would not. It may start a
    /// segment, to pass over a snapshot that was copied in.
    pub fn verify_files(&mut self, dataset: &Dataset) -> io::Result<Option<String>> {
        match self.writer.directory.check()? {
            Finding::Broken(loss) => return Ok(Some(loss)),
            Finding::CopiedIn(snapshot) => self.pass_over(&snapshot, dataset)?,
            Finding::Intact => {}
        }
        self.journal.as_ref().map_or(Ok(None), |journal| journal.loss())
    }

    /// Goes on in a segment above the snapshot, which shows a restart that it is not part of the
    /// history. A save would too, but then `warmcache restore` would take that for the newest.
    fn pass_over(&mut self, snapshot: &NumberedFile, dataset: &Dataset) -> io::Result<()> {
        if let Some(journal) = &mut *self.journal
            && journal.end().is_some_and(|end| end.sequence < snapshot.sequence)
            && journal.loss()?.is_none()
        {
            journal.rotate(self.writer.first_batch(dataset))?;
        }
        if self.writer.copy_reported.swap(snapshot.sequence, Relaxed) != snapshot.sequence {
            let otherwise = match *self.journal {
                Some(_) => "a restart does not",
                None => "so does a restart, if a crash comes before the next save",
            };
            let name = &snapshot.file.name;
            warn!(
                name,
                "a snapshot was copied in: `warmcache restore {name}` takes it; {otherwise}"
            );
        }
        Ok(())
    }

    pub fn has_appended(&self) -> bool {
        self.appended
    }

    pub fn syncs_each_append(&self) -> bool {
        self.writer.mode == JournalMode::Fsync
    }

    /// After an error nothing of the batch is in the journal.
    pub fn append(&mut self, batch: Batch) -> io::Result<()> {
        let sync = self.syncs_each_append();
        let (len, Some(journal)) = (batch.len() as u64, &mut *self.journal) else { return Ok(()) };
        if len > 0 {
            journal.append(batch, sync)?;
            self.writer.bytes.fetch_add(len, Relaxed);
            self.writer.allowance.fetch_sub(len as i64, Relaxed);
            self.appended = true;
        }
        Ok(())
    }

    pub fn append_one(&mut self, change: &Change<'_>) -> io::Result<()> {
        self.append(self.writer.batch().with(change))
    }

    /// Removes the last `bytes` of the last append, from a place where its batch was split.
    pub fn take_back(&mut self, bytes: u64) -> io::Result<()> {
        self.writer.bytes.fetch_sub(bytes, Relaxed);
        self.journal.as_mut().map_or(Ok(()), |journal| journal.take_back(bytes))
    }

    /// Goes on in what [`JournalWriter::draft_restore`] gave.
    pub fn switch_to(&mut self, segment: Option<DraftSegment>, old: &Dataset) -> io::Result<()> {
        let Some(segment) = segment else { return Ok(()) };
        if let Some(loss) = self.verify_files(old)? {
            return Err(io::Error::other(loss));
        }
        if let Some(journal) = &mut *self.journal {
            journal.switch_to(segment)?;
            self.writer.recheck_space();
            self.writer.bytes.fetch_add(journal.end().map_or(0, |end| end.len), Relaxed);
        }
        Ok(())
    }
}

/// From here on, what was appended is final.
impl Drop for JournalGuard<'_> {
    fn drop(&mut self) {
        let Some(journal) = self.journal.as_ref().filter(|_| self.appended) else { return };
        if self.syncs_each_append() {
            // It is synced already, so this only notes that in the file.
            let _ = journal.sync_point().map(|point| point.sync());
        } else {
            let mut due = self.writer.sync_due.lock();
            if *due == Moment::NEVER {
                *due = self.writer.clock.deadline(Some(SYNC_DELAY));
            }
        }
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

pub(crate) fn resize_change(limits: Limits) -> Change<'static> {
    Change::Resize { max_capacity: limits.max_capacity, max_bytes: limits.max_weight }
}
