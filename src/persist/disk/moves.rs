//! The files that record a move of the cache between two machines. docs/formats.md gives the bytes.

use std::fs::File;
use std::io::{self, Read, Write};
use std::path::Path;

use serde::{Deserialize, Serialize};

use super::directory::Directory;
use super::draft::Draft;
use super::names::{FileKind, MoveFile};
use crate::persist::codec;
use crate::persist::error::{SnapshotError, into_io};
use crate::persist::frame::{Format, FrameReader};

const FORMAT: Format = Format { magic: *b"WARMMOVE", version: 1, name: "record of a move" };

/// A move, and how to reach the server at its other end. The order of the fields is the format.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Move {
    pub id: u64,
    /// Identifies the old server's directory, so that only a server on it can give the outcome.
    pub origin: u64,
    pub address: String,
    /// The PEM certificates to trust, if not the system's.
    pub ca: Option<String>,
    pub server_name: Option<String>,
}

impl Move {
    /// For a directory that another process holds.
    pub fn read_in(directory: &Path, file: MoveFile) -> Result<Option<Self>, SnapshotError> {
        match File::open(directory.join(file.name())) {
            Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
            opened => Self::decode(opened?).map(Some),
        }
    }

    fn decode(source: impl Read) -> Result<Self, SnapshotError> {
        let header = FrameReader::open(source, &FORMAT)?.header()?;
        codec::decode(&mut header.fields().rest)
    }
}

impl Directory {
    pub fn read_move(&self, file: MoveFile) -> Result<Option<Move>, SnapshotError> {
        if self.disk().info(file.name())?.is_none() {
            return Ok(None);
        }
        Move::decode(self.read(file.name())?).map(Some)
    }

    pub fn write_move(&self, file: MoveFile, record: &Move) -> io::Result<()> {
        let (mut draft, mut fields) = (Draft::create(self.disk(), file.name().into())?, Vec::new());
        codec::encode(record, &mut fields).map_err(into_io)?;
        draft.write_all(&FORMAT.with_header(&[&fields])?)?;
        self.publish(draft).map(drop)
    }

    /// Renames the record durably. After an error, it may have either name.
    pub fn rename_move(&self, from: MoveFile, to: MoveFile) -> io::Result<()> {
        let disk = self.disk();
        if disk.info(to.name())?.is_none() {
            disk.rename(from.name(), to.name())?;
        }
        disk.sync_names()
    }

    /// Does not sync: if a crash undoes the rename, the next start asks the old server again.
    pub fn complete_move_in(&self) -> io::Result<()> {
        self.disk().rename(MoveFile::MovingIn.name(), MoveFile::MovedIn.name())
    }

    /// Removes the received copy first, since the record is what keeps it from being served.
    pub fn undo_move_in(&self) -> io::Result<()> {
        for kind in [FileKind::Segment, FileKind::Snapshot] {
            self.files(kind)?.iter().try_for_each(|it| self.remove_durably(&it.file.name))?;
        }
        self.remove_durably(MoveFile::MovingIn.name())
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Arc;

    use super::*;
    use crate::persist::disk::simulated::SimulatedDisk;

    #[test]
    fn the_golden_record_reads_and_a_damaged_one_is_an_error() {
        let (disk, file) = (SimulatedDisk::default(), MoveFile::MovedTo);
        let directory = Directory::open(Arc::new(disk.clone())).unwrap();
        let (ca, server_name) = (Some("PEM".into()), Some("node".into()));
        let record =
            Move { id: 7, origin: 9, address: "https://127.0.0.1:1".into(), ca, server_name };
        assert_eq!(directory.read_move(file).unwrap(), None);
        directory.write_move(file, &record).unwrap();
        assert_eq!(disk.bytes(file.name()), include_bytes!("../../../tests/golden/move-v1"));
        assert_eq!(directory.read_move(file).unwrap(), Some(record));
        disk.edit(file.name(), |bytes| bytes[40] ^= 1);
        assert!(directory.read_move(file).unwrap_err().is_damage());
    }
}
