//! The file `running`, which a server keeps in its directory until it has stopped cleanly.
//! docs/formats.md gives the bytes.

use std::io::{self, Write};
use std::sync::Arc;

use super::draft::Draft;
use super::files::{Disk, DiskFile};
use super::names::{FileKind, MARKER};
use crate::persist::error::SnapshotError;
use crate::persist::frame::{Format, FrameReader};

const FORMAT: Format = Format { magic: *b"WARMLIVE", version: 1, name: "marker" };

/// What the marker says of a server's run. All zero if it is there but cannot be read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Run {
    /// Tells a copy of this server's directory from another's.
    pub id: u64,
    pub journalled: bool,
    /// The journal has at least this segment, so recovery can tell if the last one is missing.
    pub segment: u64,
    /// The number and creation time of the snapshot that the journal continues from. They tell that
    /// snapshot from one that was put there by hand.
    pub snapshot: (u64, u64),
}

impl Run {
    pub(super) fn read(disk: &dyn Disk) -> Option<Self> {
        let decode = |source| {
            let header = FrameReader::open(source, &FORMAT)?.header()?;
            let mut fields = header.fields();
            let (id, journalled) = (fields.u64()?, fields.u8()? != 0);
            let (segment, snapshot) = (fields.u64()?, (fields.u64()?, fields.u64()?));
            if FileKind::Segment.sequence_of(&FileKind::Segment.name(segment)).is_none() {
                return Err(fields.malformed("a number that no segment can have"));
            }
            Ok::<_, SnapshotError>(Self { id, journalled, segment, snapshot })
        };
        disk.info(MARKER).ok()??;
        Some(disk.read(MARKER).ok().and_then(|source| decode(source).ok()).unwrap_or_default())
    }

    fn encode(self) -> io::Result<Vec<u8>> {
        let numbers = [self.segment, self.snapshot.0, self.snapshot.1].map(u64::to_le_bytes);
        FORMAT.with_header(&[
            &self.id.to_le_bytes(),
            &[self.journalled.into()],
            numbers.as_flattened(),
        ])
    }
}

#[derive(Default)]
pub(super) struct Marker {
    pub run: Run,
    file: Option<Arc<dyn DiskFile>>,
}

impl Marker {
    pub fn new(run: Run) -> Self {
        Self { run, file: None }
    }

    pub fn create(&mut self, disk: &Arc<dyn Disk>) -> io::Result<()> {
        self.file = None;
        let mut draft = Draft::create(disk.clone(), MARKER.into())?;
        let written = draft.write_all(&self.run.encode()?).and_then(|()| draft.sync());
        // On a full disk, keep any old marker. With none, even an empty one shows an unclean stop.
        if written.is_ok() || disk.info(MARKER)?.is_none() {
            self.file = Some(draft.rename()?);
            disk.sync_names()?;
        }
        written
    }

    /// Call this once the file that `change` names is durable. The marker is not synced: if it
    /// lags, it only names an older file.
    pub fn update(&mut self, change: impl FnOnce(&mut Run)) {
        change(&mut self.run);
        if let Some(file) = &self.file {
            let _ = self.run.encode().and_then(|bytes| file.write_at(0, &bytes));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::persist::disk::simulated::SimulatedDisk;

    const GOLDEN: &[u8] = include_bytes!("../../../tests/golden/marker-v1");

    #[test]
    fn the_golden_marker_reads_and_a_torn_one_claims_nothing() {
        let (disk, run) = (
            SimulatedDisk::default(),
            Run { id: 7, journalled: true, segment: 12, snapshot: (9, 1 << 60) },
        );
        assert_eq!(Run::read(&disk), None);
        disk.copy_in(MARKER, GOLDEN);
        assert_eq!((Run::read(&disk), &run.encode().unwrap()[..]), (Some(run), GOLDEN));
        disk.edit(MARKER, |bytes| bytes[42] ^= 1);
        assert_eq!(Run::read(&disk), Some(Run::default()));
    }
}
