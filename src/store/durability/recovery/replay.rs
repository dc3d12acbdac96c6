//! Applying the journal's segments, and dealing with what is missing from them.
//!
//! A missing change may have replaced or removed any entry, so all from before it are dropped.

use std::num::NonZeroU32;

use anyhow::{Context, Result};
use tracing::{error, info, warn};

use super::base::Base;
use crate::cache::{ClockReading, LimitChange, Limits, Moment, UnixNanos};
use crate::persist::SnapshotError;
use crate::persist::disk::{Directory, FileKind, NumberedFile};
use crate::persist::journal::{Change, Position, SegmentReader};
use crate::persist::tags::Tags;
use crate::store::data::{Dataset, Entry, Factory, KeyFilter, Record, store};

const DROPPING: &str = "dropping the entries from before that point, which may be out of date";

pub(super) struct Replay<'a> {
    directory: &'a Directory,
    factory: &'a Factory,
    now: UnixNanos,
    pub dataset: Dataset,
    /// Where `dataset` stands in the history. `None` for an empty start, or after damage.
    pub position: Option<Position>,
    /// The limits that the files end with, before any flag.
    pub saved_limits: Option<Limits>,
    /// When the snapshot was taken, or the last change to an entry after it was made.
    pub current_as_of: Option<UnixNanos>,
    /// The latest time in the files. It differs from `current_as_of` if the clock was set back.
    pub latest_time: UnixNanos,
    pub bytes: u64,
    pub changed_entries: bool,
    pub differs_from_snapshot: bool,
    pub found_damage: bool,
    pub damaged_segments: Vec<String>,
}

impl<'a> Replay<'a> {
    /// `dataset` holds `base`. The time is at least `now`, whatever the clock says.
    pub fn new(
        directory: &'a Directory,
        factory: &'a Factory,
        dataset: Dataset,
        base: Option<&Base>,
        now: UnixNanos,
    ) -> Self {
        Self {
            directory,
            factory,
            now,
            position: base.map(|base| Position { sequence: base.file.sequence, len: 0 }),
            saved_limits: base.map(|base| base.header.limits),
            current_as_of: base.map(|base| base.header.created_at),
            latest_time: base.map_or(UnixNanos(0), |base| base.header.created_at),
            bytes: 0,
            changed_entries: false,
            differs_from_snapshot: base.is_some_and(|base| base.header.policy != dataset.policy()),
            found_damage: false,
            damaged_segments: Vec::new(),
            dataset,
        }
    }

    /// Runs whatever `--journal` says now, so that turning it off loses nothing.
    pub fn run(&mut self, segments: &[NumberedFile]) -> Result<()> {
        let base = self.position.map(|base| base.sequence);
        let segments = &segments[segments.partition_point(|it| Some(it.sequence) < base)..];
        for (index, segment) in segments.iter().enumerate() {
            let name = &segment.file.name;
            let starts_at_snapshot = base == Some(segment.sequence);
            match self.replay_segment(segment, starts_at_snapshot, index + 1 == segments.len()) {
                Ok(()) => {}
                Err(error) if error.is_damage() => {
                    error!(name, %error, "the journal is damaged; {DROPPING}");
                    self.note_damage(Some(name.clone()));
                }
                Err(error) => return Err(error).context(format!("cannot replay {name}")),
            }
            self.bytes += segment.file.len;
        }
        if !segments.is_empty() {
            let (bytes, entries) = (self.bytes, self.dataset.len());
            info!(segments = segments.len(), bytes, entries, "replayed the journal");
        }
        Ok(())
    }

    /// Compares where the journal ends with where the last run left it. False if that is elsewhere.
    /// `is_fallback` tells whether a newer snapshot than `base` was damaged.
    pub fn check_end(
        &mut self,
        base: Option<&Base>,
        is_fallback: bool,
        segments: &[NumberedFile],
    ) -> bool {
        let Some(run) = self.directory.unclean_run.filter(|run| run.segment > 0) else {
            return true;
        };
        let (name, last) = (FileKind::Segment.name(run.segment), segments.last());
        let snapshot = base.map_or(0, |base| base.file.sequence);
        // If all segments are gone, a snapshot that the last run did not write was put there by hand.
        let is_restocked = last.is_none()
            && base.is_some_and(|base| {
                (snapshot, base.header.created_at.0) != run.snapshot && !is_fallback
            });
        if snapshot > run.segment || is_restocked {
            if run.journalled && last.is_none_or(|last| last.sequence < snapshot) {
                warn!(
                    name,
                    "the journal of the last run does not go on from this snapshot; if that was \
                     copied in, the cache as it was at the crash is not restored"
                );
                return false;
            }
        } else if last.is_none_or(|last| last.sequence < run.segment) {
            if base.is_none() && last.is_none() {
                // A directory that was emptied is a new one.
                warn!(name, "the journal of the last run is gone");
            } else {
                error!(name, "the journal's last segment is missing; {DROPPING}");
                self.note_damage(None);
            }
            return false;
        }
        true
    }

    fn replay_segment(
        &mut self,
        segment: &NumberedFile,
        starts_at_snapshot: bool,
        is_last: bool,
    ) -> Result<(), SnapshotError> {
        let (directory, name) = (self.directory, &segment.file.name);
        let reader = SegmentReader::open(directory.read(name)?)?;
        match reader.follows {
            None => self.drop_entries(),
            Some(follows) if starts_at_snapshot || Some(follows) == self.position => {}
            // The damage just before it has been reported.
            Some(_) if self.position.is_none() && self.found_damage => {}
            Some(follows) => {
                error!(name, "changes are missing before this journal segment; {DROPPING}");
                let shortened =
                    self.position.filter(|at| at.sequence == follows.sequence && at.len > 0);
                self.note_damage(shortened.map(|at| FileKind::Segment.name(at.sequence)));
            }
        }
        let now = self.factory.options.clock.reading().not_before(self.now);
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
            self.current_as_of = Some(written_at);
            self.latest_time = self.latest_time.max(written_at);
            self.changed_entries = true;
        }
        let deadline =
            |time: Option<u64>| now.not_before(written_at).to_deadline(time.map(UnixNanos));
        let put = |key, value, expires_at, tags, keeps_place| {
            self.put(
                key,
                Record::new(key, value).map(|it| it.with_tags(tags)),
                deadline(expires_at),
                keeps_place,
            );
        };
        match change {
            Change::Put { key, value, expires_at } => {
                put(key, value, expires_at, Tags::default(), false)
            }
            Change::SetTtl { key, value, expires_at } => {
                put(key, value, expires_at, Tags::default(), true)
            }
            Change::Tagged { key, value, expires_at, tags, keeps_place } => {
                put(key, value, expires_at, Tags(tags), keeps_place);
            }
            Change::Invalidate { .. } | Change::InvalidateIn { .. } => {
                self.dataset.repeat_invalidation(&change);
                self.dataset.finish_removals();
            }
            Change::Remove { key } => _ = cache.remove(key),
            Change::Clear { prefix, slot_count, slots } => {
                let slots = NonZeroU32::new(slot_count).map(|count| (count, slots));
                let clear = self.dataset.begin_clear(KeyFilter { prefix: prefix.into(), slots });
                self.dataset.finish_clear(&clear);
            }
            Change::Resize { max_capacity, max_bytes } => {
                let limits =
                    Limits { max_capacity: max_capacity.max(1), max_weight: max_bytes.max(1) };
                if self.saved_limits.replace(limits) == Some(limits) {
                    return;
                }
                cache.raw().set_target_limits(LimitChange::from(
                    limits.changed(self.factory.options.limits),
                ));
                cache.raw().shrink_to_target();
            }
        }
        self.differs_from_snapshot = true;
    }

    /// If it has expired, or cannot be stored, the key is removed.
    fn put(&self, key: &str, record: Option<Record>, deadline: Option<Moment>, keeps_place: bool) {
        let (cache, hash) = (&self.dataset.cache, self.dataset.cache.raw().hash(key));
        let is_stored = record.zip(deadline).is_some_and(|(record, deadline)| {
            keeps_place && cache.raw().set_deadline(hash, key, deadline) || {
                self.factory.memory.iter().for_each(|it| it.make_room_for(cache, &record));
                store(&self.dataset, Entry { record, deadline }, hash, |_| true).is_ok()
            }
        });
        if !is_stored {
            cache.remove(key);
        }
    }

    fn note_damage(&mut self, segment_to_keep: Option<String>) {
        self.drop_entries();
        self.found_damage = true;
        self.damaged_segments.extend(segment_to_keep);
    }

    pub fn drop_entries(&mut self) {
        self.dataset.cache.clear();
        (self.position, self.latest_time) = (None, UnixNanos(0));
        self.differs_from_snapshot = true;
    }
}
