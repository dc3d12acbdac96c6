//! Replacing the dataset of a running store with a snapshot's.

use std::io::{self, Read};

use tracing::info;

use super::age::warn_if_from_the_future;
use super::files::Files;
use super::inspector::find_loss;
use super::journal_writer::{JournalGuard, first_batch};
use super::save::Saving;
use super::snapshots::SnapshotInfo;
use crate::persist::SnapshotError;
use crate::persist::journal::{Batch, DraftSegment};
use crate::persist::snapshot::{Header, Reader};
use crate::store::data::{Caller, Dataset, IncomingLoad};
use crate::store::error::StoreError;

/// A restore is journalled in batches of about this size.
const BATCH_BYTES: usize = 256 << 10;

/// From the named snapshot, or the newest if `name` is empty.
pub(crate) fn restore_named(
    files: &Files,
    name: &str,
    caller: &Caller,
) -> Result<SnapshotInfo, StoreError> {
    let mut saving = Saving::lock(files)?;
    caller.check()?;
    let (file, source) = files.snapshots.open(name)?;
    let incoming = files.live.incoming.begin();
    let loaded = load(files, source, Some(&files.live.dataset()), &incoming);
    let (dataset, header) = loaded.map_err(|error| StoreError::restore(&file.name, error))?;
    install_journalled(&mut saving, dataset, Some(&file.name), caller)?;
    info!(name = file.name, entries = files.live.dataset().len(), "restored a snapshot");
    Ok(SnapshotInfo::new(&file.name, file.len, Some(header)))
}

/// From a file that is not in the directory. Its name and size are unknown.
pub(crate) fn restore_sent(
    files: &Files,
    source: impl Read,
    caller: &Caller,
) -> Result<SnapshotInfo, StoreError> {
    // Before the lock, so that a slow sender holds up no save.
    let incoming = files.live.incoming.begin();
    let loaded = load(files, source, Some(&files.live.dataset()), &incoming);
    let (dataset, header) = loaded.map_err(|error| StoreError::restore("the file", error))?;
    let mut saving = Saving::lock(files)?;
    install_journalled(&mut saving, dataset, None, caller)?;
    info!(entries = files.live.dataset().len(), "restored a snapshot that a caller sent");
    Ok(SnapshotInfo::new("", 0, Some(header)))
}

/// Fills a store that has served nothing from another node's snapshot. After an error, it must not
/// be used.
pub(crate) fn fill_from(files: &Files, source: impl Read) -> Result<(), StoreError> {
    let loaded = load(files, source, None, &files.live.incoming.begin());
    let (dataset, _) = loaded.map_err(|error| StoreError::restore("the transfer", error))?;
    let mut saving = Saving::lock(files)?;
    install_unsaved(&mut saving, dataset);
    // Only this makes it a node with data of its own, so a crash before it leaves a new one.
    if files.options().is_persistent {
        saving.save()?;
    }
    Ok(())
}

fn load(
    files: &Files,
    source: impl Read,
    live: Option<&Dataset>,
    incoming: &IncomingLoad<'_>,
) -> Result<(Dataset, Header), SnapshotError> {
    let (reader, factory) = (Reader::open(incoming.counting(source))?, &files.live.factory);
    let (header, now) = (reader.header, factory.options.clock.reading().wall);
    incoming.entries.set(header.entries);
    warn_if_from_the_future(header.created_at, now);
    Ok((factory.load(reader, live, now)?, header))
}

/// The one way in which a store gets another dataset. `journal` has been told of the change.
fn install(saving: &mut Saving<'_>, journal: JournalGuard<'_>, new: Dataset) {
    // Only one cache's fingerprints can be compared.
    saving.state.saved = None;
    saving.files.live.replace(new, journal);
}

/// With a journal, no write is taken until the caller has saved a snapshot.
pub(crate) fn install_unsaved(saving: &mut Saving<'_>, new: Dataset) {
    let mut journal = saving.files.journal.lock();
    journal.segments.abandon("the cache is unsaved");
    install(saving, journal, new);
}

/// `source` is the snapshot that it came from, which is not removed to make space.
fn install_journalled(
    saving: &mut Saving<'_>,
    new: Dataset,
    source: Option<&str>,
    caller: &Caller,
) -> Result<(), StoreError> {
    let files = saving.files;
    caller.check()?;
    let log = files.live.factory.log.as_ref();
    let _alone = log.map(|log| log.go_alone(caller)).transpose()?;
    let note_restore = || log.iter().for_each(|log| log.ownership.note_restore());
    if !files.journal.is_on() {
        install_unsaved(saving, new);
        note_restore();
        return Ok(());
    }
    let (segment, mut journal) = loop {
        let drafted = saving
            .mend()
            .and_then(|()| saving.retiring_for_space(source, || draft_segment(files, &new)));
        let (segment, journal) = (drafted.map_err(StoreError::journal)?, files.journal.lock());
        // The first write with tags begins a later segment. Only a save lets that happen again.
        if journal.segments.end().is_none_or(|end| end.sequence < segment.sequence) {
            break (segment, journal);
        }
        caller.check()?;
    };
    // Again, since the draft takes as long as a save.
    caller.check()?;
    let switched = find_loss(files, &mut journal.segments).and_then(|loss| match loss {
        Some(loss) => Err(io::Error::other(loss)),
        None => journal.switch_to(segment),
    });
    switched.map_err(StoreError::journal)?;
    files.allowance.set(0);
    install(saving, journal, new);
    note_restore();
    Ok(())
}

/// A segment that rebuilds `dataset` from nothing, so that the restore survives whichever snapshot
/// a later recovery starts from.
fn draft_segment(files: &Files, dataset: &Dataset) -> io::Result<DraftSegment> {
    // If a write made the journal's first segment later, that would be numbered after this one.
    let mut journal = files.journal.lock();
    journal.segments.start()?;
    let takes_tags = journal.segments.takes_tags || dataset.has_tags();
    drop(journal);
    let sequence = files.directory.next_sequence()?;
    let mut segment =
        DraftSegment::create(&files.directory, sequence, None, first_batch(dataset), takes_tags)?;
    let now = dataset.clock().reading();
    let mut batch = Batch::new(now.wall);
    for listed in dataset.list_used(0..u64::MAX) {
        if batch.len() >= BATCH_BYTES {
            segment.append(std::mem::replace(&mut batch, Batch::new(now.wall)))?;
        }
        batch.push(&listed.data.put_change(listed.expiry.deadline, false, now));
    }
    segment.append(batch)?;
    segment.sync()?;
    Ok(segment)
}
