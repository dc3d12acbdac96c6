//! [`Store`]: every change to the dataset, in step with the journal and the snapshots.
//!
//! Lock order: the snapshots' lock, the journal's lock, the gate, then the cache's own. Every change
//! holds the journal's lock or has entered the gate, so with both, nothing is running.

use std::io::Read;
use std::sync::Arc;
use std::time::Duration;

use anyhow::Result;
use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tracing::{info, warn};

use super::data::run_owned;
use super::data::{Dataset, Gate, KeyFilter, Op, Outcome, Outcomes};
use super::durability::{
    Demand, JournalStatus, JournalWriter, Recovered, SaveGuard, SaveStatus, SnapshotInfo,
    Snapshots, Upkeep, commit, recover, resize_change, warn_if_from_the_future,
};
use super::error::StoreError;
use super::options::Options;
use crate::cache::{LimitChange, Policy, RemovalCause};
use crate::persist::SnapshotError;
use crate::persist::disk::Directory;
use crate::persist::journal::Change;
use crate::persist::snapshot::{Header, Reader, RoomCheck};

pub(crate) struct Store {
    /// Read by every request, and replaced by a restore.
    pub(super) dataset: ArcSwap<Dataset>,
    pub(super) gate: Gate,
    pub(super) journal: JournalWriter,
    pub(super) snapshots: Snapshots,
    /// The options' limits that no resize has superseded. They override a restored snapshot's.
    limit_overrides: Mutex<LimitChange>,
    is_new: bool,
    pub(super) options: Options,
}

/// Its life, and its state.
impl Store {
    pub fn recover(directory: Directory, options: Options) -> Result<Self> {
        let parts = recover(Arc::new(directory), &options)?;
        let (needs_save, store) = (parts.needs_save, Self::of_parts(parts, options));
        if needs_save {
            // A failure is logged, and the next start finds the same files and tries again.
            let _ = store.save();
        }
        Ok(store)
    }

    pub(super) fn of_parts(parts: Recovered, options: Options) -> Self {
        let Recovered { dataset, journal, snapshots, is_new, .. } = parts;
        let (dataset, limit_overrides) = (ArcSwap::from_pointee(dataset), options.limits.into());
        let gate = Gate::default();
        Self { dataset, gate, journal, snapshots, limit_overrides, is_new, options }
    }

    /// Call this before the first request, so that the next start can tell how this run ended.
    pub fn mark_running(&self) {
        if self.options.is_persistent
            && let Err(error) = self.directory().mark_running(self.journal.is_complete())
        {
            warn!(%error, "cannot note this run; the next start may not tell whether it crashed");
        }
    }

    /// Whether it has stopped, or been handed over.
    pub fn is_closed(&self) -> bool {
        self.gate.check_open().is_err()
    }

    /// Waits until operations no longer fail with [`StoreError::Paused`].
    pub async fn resumed(&self) {
        self.gate.resumed().await;
    }

    /// How long to wait before each operation or batch, so that a copy can catch up.
    #[inline]
    pub fn delay(&self) -> Duration {
        self.gate.delay()
    }

    pub fn directory(&self) -> &Directory {
        self.snapshots.directory()
    }

    /// The present one. It stays readable after a restore has replaced it.
    pub fn dataset(&self) -> Arc<Dataset> {
        self.dataset.load_full()
    }

    /// Whether its directory had never held entries, usable or not, before this start.
    pub fn is_new(&self) -> bool {
        self.is_new
    }

    pub fn is_journalled(&self) -> bool {
        self.journal.is_on()
    }

    pub fn journal_status(&self) -> JournalStatus {
        self.journal.status()
    }

    pub fn save_status(&self) -> Arc<SaveStatus> {
        self.snapshots.status()
    }
}

/// What the server calls on a timer.
impl Store {
    pub fn journal_sync_is_due(&self) -> bool {
        self.journal.sync_is_due()
    }

    /// A failure is dealt with by the next write, or by [`Self::check_files`].
    pub fn sync_journal(&self) -> Result<(), StoreError> {
        self.journal.sync().map_err(|error| StoreError::Directory(error.into()))
    }

    /// Saves if the files no longer hold what they should, or if the disk is filling up.
    pub fn check_files(&self) -> Result<(), StoreError> {
        let mut saving = self.upkeep().lock_saves()?;
        if let Err(error) = self.upkeep().mend(&mut saving) {
            // If it did not get as far as a save, this fails too, and puts the cause on record.
            let _ = saving.save_unless_paused(&self.dataset(), &self.journal);
            return Err(StoreError::journal(error));
        }
        drop(saving);
        self.journal.recheck_space();
        self.upkeep().make_room(Demand::default());
        Ok(())
    }

    pub(super) fn upkeep(&self) -> Upkeep<'_> {
        let Self { dataset, journal, snapshots, gate, .. } = self;
        Upkeep { dataset, journal, snapshots, gate }
    }
}

/// Changes.
impl Store {
    /// Whether [`Self::execute`] would wait for the disk.
    #[inline]
    pub fn would_block(&self, ops: &[Op]) -> bool {
        self.journal.is_on() && ops.iter().any(Op::is_write)
    }

    /// How many bytes of writes the journal is known to have space for.
    pub(super) fn journal_allowance(&self) -> u64 {
        self.journal.allowance()
    }

    /// Runs `ops` in order, with an outcome for each. If this fails, none has run.
    pub fn execute(&self, mut ops: Vec<Op>) -> Result<Outcomes, StoreError> {
        self.execute_some(&mut ops, usize::MAX)
    }

    /// As [`Self::execute`], but leaves the rest in `ops` once the entries that were found come to
    /// `found_bytes`. A group for the journal runs whole.
    #[inline]
    pub fn execute_some(
        &self,
        ops: &mut Vec<Op>,
        found_bytes: usize,
    ) -> Result<Outcomes, StoreError> {
        if self.would_block(ops) {
            return commit(&self.upkeep(), &self.options.changed_keys, &std::mem::take(ops));
        }
        let _entered = self.gate.enter()?;
        self.options.changed_keys.note_all(ops);
        let (dataset, mut outcomes) = (self.dataset.load(), Vec::with_capacity(ops.len()));
        let (mut rest, mut found) = (dataset.with_hashes(std::mem::take(ops)), 0);
        let mut tally = dataset.traffic.tally();
        while found < found_bytes
            && let Some((op, hash)) = rest.next()
        {
            tally.note(op.key(), op.is_write());
            let outcome = run_owned(&dataset, op, hash);
            found += outcome.as_ref().map_or(0, Outcome::found_len);
            outcomes.push(outcome);
        }
        ops.extend(rest.map(|(op, _)| op));
        Ok(outcomes)
    }

    /// How many of `ops` could find entries of `found_bytes` between them, as things stand.
    pub fn count_until_found(&self, ops: &[Op], found_bytes: usize) -> usize {
        let (dataset, mut found, mut largest_put) = (self.dataset.load(), 0, 0);
        let is_enough = |op: &Op| {
            found += dataset.peek(op.key()).map_or(0, |it| it.record.data_len()).max(largest_put);
            largest_put = largest_put.max(op.stored_len().unwrap_or(0));
            found >= found_bytes
        };
        ops.iter().position(is_enough).map_or(ops.len(), |last| last + 1)
    }

    /// Returns how many entries were removed.
    pub fn clear(&self, filter: &KeyFilter) -> Result<usize, StoreError> {
        let (slot_count, slots) =
            filter.slots.clone().map_or((0, Vec::new()), |(count, slots)| (count.get(), slots));
        let change = Change::Clear { prefix: &filter.prefix, slot_count, slots };
        self.upkeep().write(Demand::default(), |journal, _| {
            journal.append_one(&change)?;
            Ok(self.dataset().clear(filter))
        })
    }

    /// Returns how many entries were evicted.
    pub fn resize(&self, change: LimitChange) -> Result<usize, StoreError> {
        change.check()?;
        let dataset = self.upkeep().write(Demand::default(), |journal, _| {
            let dataset = self.dataset();
            journal.append_one(&resize_change(dataset.target_limits().changed(change)))?;
            dataset.cache.raw().set_target_limits(change);
            let mut overrides = self.limit_overrides.lock();
            overrides.max_capacity.take_if(|_| change.max_capacity.is_some());
            overrides.max_weight.take_if(|_| change.max_weight.is_some());
            Ok(dataset)
        })?;
        // Evictions need no place in the journal's order, so writes go on during a large shrink.
        Ok(dataset.cache.raw().shrink_to_target())
    }
}

/// Saving and restoring.
impl Store {
    /// Whether the contents, the order or the limits differ from the newest snapshot's.
    pub fn has_unsaved_changes(&self) -> bool {
        let saving = self.snapshots.lock();
        !saving.is_saved(&self.dataset())
    }

    /// Waiting until the journal is as large as a snapshot keeps saving in proportion to writing.
    pub fn journal_is_large(&self) -> bool {
        self.journal_status().bytes > self.options.journal_max_size.max(self.snapshots.last_size())
    }

    pub fn save(&self) -> Result<SnapshotInfo, StoreError> {
        self.check_persistent()?;
        let mut saving = self.upkeep().lock_saves()?;
        saving.save(&self.dataset(), &self.journal)
    }

    fn check_persistent(&self) -> Result<(), StoreError> {
        if self.options.is_persistent { Ok(()) } else { Err(StoreError::NotPersistent) }
    }

    /// Newest first.
    pub fn list_snapshots(&self) -> Result<Vec<SnapshotInfo>, StoreError> {
        self.snapshots.list()
    }

    /// Replaces the dataset with the named snapshot, or the newest if `name` is empty.
    pub fn restore(&self, name: &str) -> Result<SnapshotInfo, StoreError> {
        self.check_persistent()?;
        let mut saving = self.upkeep().lock_saves()?;
        let (file, source) = self.snapshots.open(name)?;
        let (dataset, header) = self
            .load_beside_live(source)
            .map_err(|error| StoreError::restore(&file.name, error))?;
        self.replace_dataset(dataset, Some(&file.name), &mut saving)?;
        info!(name = file.name, entries = self.dataset().len(), "restored a snapshot");
        Ok(SnapshotInfo::new(&file.name, file.len, Some(header)))
    }

    /// As [`Self::restore`], from a file that is not in the directory. Its name and size are unknown.
    pub fn restore_from(&self, source: impl Read) -> Result<SnapshotInfo, StoreError> {
        // Before the lock, so that a slow sender holds up no save.
        let loaded = self.load_beside_live(source);
        let (dataset, header) = loaded.map_err(|error| StoreError::restore("the file", error))?;
        self.replace_dataset(dataset, None, &mut self.upkeep().lock_saves()?)?;
        info!(entries = self.dataset().len(), "restored a snapshot that a caller sent");
        Ok(SnapshotInfo::new("", 0, Some(header)))
    }

    /// Fills a store that has served nothing from another node's snapshot. After an error, it must
    /// not be used.
    pub fn warm_from(&self, source: impl Read) -> Result<(), StoreError> {
        let loaded = self.load(source, self.options.policy, self.options.room_check());
        let (dataset, _) = loaded.map_err(|error| StoreError::restore("the transfer", error))?;
        // The snapshot is the one step that makes it a node with data of its own.
        let mut saving = self.upkeep().lock_saves()?;
        self.journal.abandon();
        self.dataset.store(dataset.into());
        if self.options.is_persistent {
            saving.save(&self.dataset(), &self.journal)?;
        }
        Ok(())
    }

    fn load_beside_live(&self, source: impl Read) -> Result<(Dataset, Header), SnapshotError> {
        let (live, memory) = (self.dataset(), self.options.memory.clone());
        let room_check = memory.map(|it| it.check_for_restore(&live.cache));
        self.load(source, Some(live.policy()), room_check)
    }

    fn load(
        &self,
        source: impl Read,
        policy: Option<Policy>,
        room_check: Option<RoomCheck>,
    ) -> Result<(Dataset, Header), SnapshotError> {
        let builder = self.options.builder(*self.limit_overrides.lock(), policy);
        let reader = Reader::open(source)?.within(room_check);
        let (header, now) = (reader.header, self.options.clock.reading().wall);
        warn_if_from_the_future(header.created_at, now);
        Ok((Dataset::new(reader.into_cache(builder, now)?, self.options.memory.clone()), header))
    }

    fn replace_dataset(
        &self,
        new: Dataset,
        source: Option<&str>,
        saving: &mut SaveGuard<'_>,
    ) -> Result<(), StoreError> {
        if self.is_journalled() {
            self.upkeep().mend(saving).map_err(StoreError::journal)?;
        }
        let segment = saving.retiring_for_space(source, || self.journal.draft_restore(&new));
        let segment = segment.map_err(StoreError::journal)?;
        let old = {
            let mut journal = self.journal.lock();
            journal.switch_to(segment, &self.dataset.load()).map_err(StoreError::journal)?;
            self.dataset.swap(Arc::new(new))
        };
        saving.forget_saved();
        old.leases.void_where(|_| true);
        // Not a real clear: a request that still holds the old cache would see it empty.
        let watchers = &self.options.watchers;
        if watchers.count() > 0 {
            old.list("").for_each(|listed| watchers.publish(&listed.data, RemovalCause::Cleared));
        }
        old.free();
        Ok(())
    }
}
