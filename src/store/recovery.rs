//! Start-up: the newest good snapshot, plus the journal since.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result};
use tracing::{error, info, warn};

use super::dataset::Dataset;
use super::journal_writer::JournalWriter;
use super::ops::KeyFilter;
use super::options::{DEFAULT_LIMITS, Options};
use super::record::Record;
use super::snapshots::{SaveState, SnapshotInfo, Snapshots};
use crate::cache::{ClockReading, Item, LimitChange, Limits, Policy, UnixNanos};
use crate::persist::SnapshotError;
use crate::persist::disk::{Directory, FileKind, NumberedFile};
use crate::persist::journal::{Change, Position, SegmentReader};
use crate::persist::snapshot::Reader;

/// The parts of a store.
pub(super) struct Recovered {
    pub dataset: Dataset,
    pub journal: JournalWriter,
    pub snapshots: Snapshots,
    /// No file held entries that could be restored.
    pub found_nothing: bool,
    /// A journal segment was damaged, and a save should supersede it.
    pub found_damage: bool,
}

struct Recovery<'a> {
    directory: &'a Directory,
    options: &'a Options,
    dataset: Dataset,
    snapshot: Option<SnapshotInfo>,
    /// Where `dataset` stands in the history. `None` for an empty start, or after damage.
    position: Option<Position>,
    /// The limits that the files end with, before any flag.
    saved_limits: Option<Limits>,
    /// When the snapshot was taken, or the last change to an entry after it was made.
    current_as_of: Option<SystemTime>,
    replayed_bytes: u64,
    differs_from_snapshot: bool,
    damaged_segments: Vec<String>,
}

pub(super) fn recover(directory: Arc<Directory>, options: &Options) -> Result<Recovered> {
    let started = Instant::now();
    for name in directory.misnamed()? {
        warn!(name, "ignoring a file that is not named as snapshot-NUMBER.wcs");
    }
    let mut recovery = Recovery::from_snapshot(&directory, options)?;
    recovery.replay_journal()?;
    recovery.discard_if_too_old();
    recovery.log_overrides();

    let Recovery { dataset, snapshot, position, replayed_bytes, damaged_segments, .. } = recovery;
    let journal =
        JournalWriter::start(directory.clone(), options, &dataset, position, replayed_bytes)
            .context("cannot start the journal")?;
    let saved = (!recovery.differs_from_snapshot).then(|| dataset.cache.raw().fingerprint());
    dataset.cache.raw().reset_stats();
    if let Some(SnapshotInfo { name, .. }) = &snapshot {
        let (entries, took) = (dataset.len(), started.elapsed());
        info!(name, entries, ?took, "restored from a snapshot");
    } else if dataset.len() == 0 {
        info!("no usable snapshot; starting empty");
    }
    let (found_nothing, found_damage) =
        (recovery.current_as_of.is_none(), !damaged_segments.is_empty());
    let state = SaveState { saved, damaged_segments, failure: None };
    let snapshots = Snapshots::new(directory, options.snapshot_keep, snapshot, state);
    Ok(Recovered { dataset, journal, snapshots, found_nothing, found_damage })
}

/// Damage is dealt with here. Any other error stops the start.
fn is_damage(error: &SnapshotError) -> bool {
    matches!(error, SnapshotError::Damaged { .. } | SnapshotError::Decode(_))
}

impl<'a> Recovery<'a> {
    fn from_snapshot(directory: &'a Directory, options: &'a Options) -> Result<Self> {
        let builder = || options.builder(options.limits, options.policy);
        let start_with = |cache| Self {
            directory,
            options,
            dataset: Dataset::new(cache),
            snapshot: None,
            position: None,
            saved_limits: None,
            current_as_of: None,
            replayed_bytes: 0,
            differs_from_snapshot: false,
            damaged_segments: Vec::new(),
        };
        for NumberedFile { sequence, file } in
            directory.files(FileKind::Snapshot)?.into_iter().rev()
        {
            let loaded = Reader::open(directory.read(&file.name)?)
                .and_then(|reader| Ok((reader.header, reader.into_cache(builder())?)));
            match loaded {
                Ok((header, cache)) => {
                    directory.sync(&file.name)?;
                    if cache.policy() != header.policy {
                        let (saved, flag) = (header.policy, cache.policy());
                        info!(%saved, %flag, "--policy overrides the saved policy");
                    }
                    return Ok(Self {
                        differs_from_snapshot: cache.policy() != header.policy,
                        snapshot: Some(SnapshotInfo::new(&file.name, file.len, Some(header))),
                        position: Some(Position { sequence, len: 0 }),
                        saved_limits: Some(header.limits),
                        current_as_of: Some(header.created_at.into()),
                        ..start_with(cache)
                    });
                }
                Err(error) if is_damage(&error) => {
                    let kept_as = directory.set_aside(&file.name)?;
                    error!(name = file.name, %error, kept_as, "set a damaged snapshot aside");
                }
                Err(error) => return Err(error).context(format!("cannot restore {}", file.name)),
            }
        }
        Ok(start_with(builder().build_with_defaults(DEFAULT_LIMITS, Policy::default())?))
    }

    /// Runs whatever `--journal` says now, so that turning it off loses nothing.
    fn replay_journal(&mut self) -> Result<()> {
        let base = self.position;
        let mut segments = self.directory.files(FileKind::Segment)?;
        segments.retain(|segment| base.is_none_or(|base| segment.sequence >= base.sequence));
        for (index, segment) in segments.iter().enumerate() {
            let name = &segment.file.name;
            let starts_at_snapshot = base.is_some_and(|base| base.sequence == segment.sequence);
            match self.replay_segment(segment, starts_at_snapshot, index + 1 == segments.len()) {
                Ok(()) => {}
                Err(error) if is_damage(&error) => {
                    error!(name, %error, "the journal is damaged; {DROPPING}");
                    self.drop_entries();
                    self.damaged_segments.push(name.clone());
                }
                Err(error) => return Err(error).context(format!("cannot replay {name}")),
            }
            self.replayed_bytes += segment.file.len;
        }
        if !segments.is_empty() {
            let (bytes, entries) = (self.replayed_bytes, self.dataset.len());
            info!(segments = segments.len(), bytes, entries, "replayed the journal");
        }
        Ok(())
    }

    fn replay_segment(
        &mut self,
        segment: &NumberedFile,
        starts_at_snapshot: bool,
        is_last: bool,
    ) -> Result<(), SnapshotError> {
        let (directory, name) = (self.directory, &segment.file.name);
        let reader = SegmentReader::open(directory.read(name)?)?;
        if reader.follows.is_none() {
            self.drop_entries();
        } else if !starts_at_snapshot && reader.follows != self.position {
            // With nothing restored yet, or after damage, there is nothing left to drop or report.
            if self.position.is_some() {
                error!(name, "changes are missing before this journal segment; {DROPPING}");
            }
            self.drop_entries();
        }
        let now = self.options.clock.reading();
        let ending = reader.replay(|written_at, change| self.apply(change, written_at, now))?;
        // A crash tears only the segment in use, and each start cuts that before making another.
        if ending.torn && !is_last {
            return Err(SnapshotError::damaged(
                ending.len,
                "its last record is incomplete or fails its checksum",
            ));
        }

        if ending.torn {
            let (offset, bytes) = (ending.len, segment.file.len - ending.len);
            warn!(name, offset, bytes, "cut a torn tail off the journal at its last whole record");
            directory.truncate(name, ending.len)?;
        }
        directory.sync(name)?;
        self.position = Some(Position { sequence: segment.sequence, len: ending.len });
        Ok(())
    }

    fn apply(&mut self, change: Change<'_>, written_at: UnixNanos, now: ClockReading) {
        let cache = &self.dataset.cache;
        // Each start writes the limits, which makes the entries no fresher.
        if !matches!(change, Change::Resize { .. }) {
            self.current_as_of = self.current_as_of.max(Some(written_at.into()));
        }
        match change {
            Change::SetTtl { key, expires_at, .. }
                if let Some(deadline) = now.to_deadline(expires_at.map(UnixNanos))
                    && cache.raw().set_deadline(cache.raw().hash(key), key, deadline) => {}
            Change::Put { key, value, expires_at } | Change::SetTtl { key, value, expires_at } => {
                match Record::new(key, value).zip(now.to_deadline(expires_at.map(UnixNanos))) {
                    Some((key, deadline)) => cache.raw().put(Item { key, value: (), deadline }),
                    None => cache.remove(key),
                };
            }
            Change::Remove { key } => _ = cache.remove(key),
            Change::Clear { prefix, slot_count, slots } => {
                let slots = NonZeroU32::new(slot_count).map(|count| (count, slots));
                self.dataset.clear(&KeyFilter { prefix: prefix.into(), slots });
            }
            Change::Resize { max_capacity, max_bytes } => {
                let limits =
                    Limits { max_capacity: max_capacity.max(1), max_weight: max_bytes.max(1) };
                if self.saved_limits.replace(limits) == Some(limits) {
                    return;
                }
                cache
                    .raw()
                    .set_target_limits(LimitChange::from(limits.changed(self.options.limits)));
                cache.raw().shrink_to_target();
            }
        }
        self.differs_from_snapshot = true;
    }

    fn drop_entries(&mut self) {
        self.dataset.cache.clear();
        self.position = None;
        self.differs_from_snapshot = true;
    }

    fn discard_if_too_old(&mut self) {
        let now = SystemTime::from(self.options.clock.reading().wall);
        if let Some(limit) = self.options.max_snapshot_age
            && let Some(age) = self.current_as_of.and_then(|then| now.duration_since(then).ok())
            && age > limit
        {
            warn!(
                ?age,
                ?limit,
                "the saved entries are older than --max-snapshot-age; not restored"
            );
            self.drop_entries();
            (self.snapshot, self.current_as_of) = (None, None);
        }
    }

    fn log_overrides(&mut self) {
        let Some(saved) = self.saved_limits else { return };
        let now = self.dataset.limits();
        for (name, saved, flag) in [
            ("--max-capacity", saved.max_capacity, now.max_capacity),
            ("--max-bytes", saved.max_weight, now.max_weight),
        ] {
            if saved != flag {
                info!(saved, flag, "{name} overrides the saved limit");
                self.differs_from_snapshot = true;
            }
        }
    }
}

const DROPPING: &str = "dropping the entries from before that point, which may be out of date";
