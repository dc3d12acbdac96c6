//! Start-up: the newest good snapshot, plus the journal since.
//!
//! | module | job |
//! |---|---|
//! | `replay` | applies the segments, and deals with what is missing from them |
//! | `base` | finds and loads the snapshot to start from |

mod base;
mod replay;

use std::sync::Arc;
use std::time::Instant;

use anyhow::{Context, Result};
use replay::Replay;
use tracing::{info, warn};

use super::age::{Age, warn_if_from_the_future};
use super::files::{Files, FilesState};
use super::save::Saving;
use super::snapshots::SnapshotInfo;
use super::upkeep::start_journal;
use crate::persist::disk::{Directory, FileKind};
use crate::store::data::{Factory, Live};

/// What a start found in a directory.
#[derive(Clone, Copy, Default)]
pub(crate) struct Found {
    /// It had never held entries, usable or not.
    pub is_new: bool,
    /// Some files were damaged, missing or too old, so it may lack what the last run had.
    pub has_losses: bool,
}

pub(crate) fn recover(directory: Arc<Directory>, factory: Factory) -> Result<(Files, Found)> {
    let options = factory.options.clone();
    let (_in_log, started) = (options.span.enter(), Instant::now());
    for name in directory.misnamed()? {
        warn!(name, "ignoring a file that is not named as snapshot-NUMBER.wcs");
    }
    let segments = directory.files(FileKind::Segment)?;
    // The time now is at least that of the journal's last sync, even if the clock is behind.
    let journal_end = segments.last().and_then(|last| base::peek_segment(&directory, last)?.synced);
    let wall = options.clock.reading().wall;
    let now = journal_end.map_or(wall, |end| end.written_at.max(wall));

    let (dataset, base, has_damaged_snapshot) = base::load(&directory, &factory, &segments, now)?;
    let mut replay = Replay::new(&directory, &factory, dataset, base.as_ref(), now);
    replay.run(&segments)?;
    let has_whole_journal = replay.check_end(base.as_ref(), has_damaged_snapshot, &segments);
    directory.rely_on(base.as_ref().map(|base| &base.file))?;
    let is_new = !(replay.changed_entries || replay.found_damage || directory.has_held_data()?);

    let has_losses = replay.found_damage || has_damaged_snapshot || !has_whole_journal;
    let mut found = Found { is_new, has_losses };
    let mut snapshot = base.map(|base| base.info());
    let is_misdated = warn_if_from_the_future(replay.latest_time.max(now), wall);
    let age = replay.current_as_of.map(|then| Age::of(then, if then > wall { wall } else { now }));
    if let Some((age, limit)) = age.zip(options.max_snapshot_age)
        && age.exceeds(limit)
    {
        let (age_seconds, limit_seconds) = (age.seconds(), limit.as_secs_f64());
        warn!(
            age_seconds,
            limit_seconds, "the saved entries are older than --max-snapshot-age; not restored"
        );
        replay.drop_entries();
        (snapshot, found.has_losses) = (None, true);
    }
    // An unreadable marker has id 0. If a journal was replayed, the last run is taken to have had one.
    if directory
        .unclean_run
        .is_some_and(|run| !run.journalled && (run.id != 0 || replay.bytes == 0))
    {
        warn_of_unclean_stop(snapshot.as_ref(), age);
    }
    let is_overridden = log_overrides(&replay);
    let is_saved = !(replay.differs_from_snapshot || is_overridden || is_misdated);

    let Replay { dataset, position, bytes, damaged_segments, found_damage, .. } = replay;
    let state = FilesState {
        snapshot: directory.base(),
        end: position,
        journal_bytes: bytes,
        is_journalled: true,
        damaged_segments,
    };
    let (entries, live) = (dataset.len(), Live::new(factory, dataset));
    let files = Files::new(live, directory, state, (snapshot.clone(), is_saved));
    files.live.dataset().reset_stats();
    start_journal(&files, &mut files.journal.lock()).context("cannot start the journal")?;
    if found_damage {
        info!(entries, "starting with what came after the damage");
    } else if let Some(SnapshotInfo { name, .. }) = &snapshot {
        let took_seconds = started.elapsed().as_secs_f64();
        info!(name, entries, took_seconds, "restored from a snapshot");
    } else if entries == 0 && options.is_persistent {
        info!("no usable snapshot in the directory; starting empty");
    }
    // Left misdated, the files would give the entries the same time again at each start.
    if found_damage || is_misdated && entries > 0 {
        // A failure is logged, and the next start finds the same files and tries again.
        let _ = Saving::lock(&files)?.save();
    }
    Ok((files, found))
}

fn warn_of_unclean_stop(snapshot: Option<&SnapshotInfo>, age: Option<Age>) {
    const UNCLEAN: &str = "the last run did not stop cleanly, and had no journal";
    match age {
        Some(age) => warn!(
            name = snapshot.map(|it| &it.name),
            age_seconds = age.seconds(),
            "{UNCLEAN}: changes since the last save are lost, and values that were since \
             replaced, removed or cleared can have come back"
        ),
        None => warn!("{UNCLEAN}: whatever it held is lost"),
    }
}

/// Returns whether a flag overrides a saved limit.
fn log_overrides(replay: &Replay<'_>) -> bool {
    let Some(saved) = replay.saved_limits else { return false };
    let now = replay.dataset.limits();
    for (name, saved, flag) in [
        ("--max-capacity", saved.max_capacity, now.max_capacity),
        ("--max-bytes", saved.max_weight, now.max_weight),
    ] {
        if saved != flag {
            info!(saved, flag, "{name} overrides the saved limit");
        }
    }
    saved != now
}
