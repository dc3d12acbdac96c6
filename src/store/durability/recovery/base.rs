//! Finding and loading the snapshot that the journal goes on from.

use std::io::Read;

use anyhow::{Context, Result};
use tracing::{error, info, warn};

use crate::cache::UnixNanos;
use crate::persist::SnapshotError;
use crate::persist::disk::{Directory, FileKind, NumberedFile};
use crate::persist::journal::SegmentReader;
use crate::persist::snapshot::{Header, Reader};
use crate::store::data::{Dataset, Factory};
use crate::store::durability::snapshots::SnapshotInfo;

pub(super) struct Base {
    pub file: NumberedFile,
    pub header: Header,
}

impl Base {
    pub fn info(&self) -> SnapshotInfo {
        SnapshotInfo::new(&self.file.file.name, self.file.file.len, Some(self.header))
    }
}

/// The dataset is empty if no snapshot can be used. Also tells whether one was damaged; any other
/// error stops the start.
pub(super) fn load(
    directory: &Directory,
    factory: &Factory,
    segments: &[NumberedFile],
    now: UnixNanos,
) -> Result<(Dataset, Option<Base>, bool)> {
    let mut is_fallback = false;
    for file in directory.files(FileKind::Snapshot)?.into_iter().rev() {
        let name = &file.file.name;
        if journal_passes_over(directory, segments, file.sequence) {
            warn!(
                name,
                "not starting from a snapshot that was copied in while the server ran; \
                 `warmcache restore {name}` takes it"
            );
            continue;
        }
        let loaded = Reader::open(directory.read(name)?).and_then(|reader| {
            check_not_replaced(directory, segments, (file.sequence, reader.header.created_at.0))?;
            Ok((reader.header, factory.load(reader, None, now)?))
        });
        match loaded {
            Ok((header, dataset)) => {
                directory.sync(name)?;
                if dataset.policy() != header.policy {
                    let (saved, flag) = (header.policy, dataset.policy());
                    info!(%saved, %flag, "--policy overrides the saved policy");
                }
                return Ok((dataset, Some(Base { file, header }), is_fallback));
            }
            Err(error) if error.is_damage() => {
                let kept_as = directory.set_aside(name)?;
                error!(name, %error, kept_as, "set a damaged snapshot aside");
                is_fallback = true;
            }
            Err(error) => return Err(error).context(format!("cannot restore {name}")),
        }
    }
    Ok((factory.empty()?, None, is_fallback))
}

/// A journal's changes on top of another snapshot than their own would leave stale values.
fn check_not_replaced(
    directory: &Directory,
    segments: &[NumberedFile],
    snapshot: (u64, u64),
) -> Result<(), SnapshotError> {
    let written = directory.unclean_run.map(|run| run.snapshot);
    if written.is_some_and(|written| written.0 == snapshot.0 && written != snapshot)
        && segments.last().is_some_and(|last| last.sequence >= snapshot.0)
    {
        return Err(SnapshotError::damaged(0, "another snapshot was written over the server's"));
    }
    Ok(())
}

/// Whether the next segment above the snapshot goes on from something below it.
fn journal_passes_over(directory: &Directory, segments: &[NumberedFile], snapshot: u64) -> bool {
    let next = segments.iter().find(|segment| segment.sequence >= snapshot);
    let above = next.filter(|next| next.sequence > snapshot);
    let follows = above.and_then(|next| peek_segment(directory, next)?.follows);
    follows.is_some_and(|follows| follows.sequence < snapshot)
}

/// For its header, ahead of the replay, which reports a segment that cannot be read.
pub(super) fn peek_segment(
    directory: &Directory,
    segment: &NumberedFile,
) -> Option<SegmentReader<Box<dyn Read>>> {
    SegmentReader::open(directory.read(&segment.file.name).ok()?).ok()
}
