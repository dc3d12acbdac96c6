//! Appending to the journal, and starting new segments.

use std::io;
use std::sync::Arc;

use super::layout::{Batch, FORMAT, Position, encode_header};
use crate::persist::directory::{Directory, Draft, FileKind};
use crate::persist::disk::{Disk, DiskFile};
use crate::persist::frame::{FrameBuf, Kind};

/// A segment that is not part of the journal yet. All that is written to it joins at once.
pub(crate) struct Segment {
    draft: Draft,
    end: Position,
}

impl Segment {
    pub fn draft(
        directory: &Directory,
        sequence: u64,
        follows: Option<Position>,
    ) -> io::Result<Self> {
        let mut draft = directory.draft(FileKind::Segment, sequence)?;
        let mut bytes = FORMAT.preamble();
        let mut header = FrameBuf::with_capacity(17);
        encode_header(follows, header.tail());
        bytes.extend(header.seal(Kind::Header, bytes.len() as u64)?);
        draft.file.write_all(&bytes)?;
        Ok(Self { draft, end: Position { sequence, len: bytes.len() as u64 } })
    }

    pub fn append(&mut self, mut batch: Batch) -> io::Result<()> {
        let bytes = batch.0.seal(Kind::Block, self.end.len)?;
        self.draft.file.write_all(bytes)?;
        self.end.len += bytes.len() as u64;
        Ok(())
    }

    /// Does the slow part of joining ahead of time, while writers are not waiting.
    pub fn sync(&mut self) -> io::Result<()> {
        self.draft.file.sync()
    }
}

pub(crate) struct Journal {
    disk: Arc<dyn Disk>,
    file: Box<dyn DiskFile>,
    end: Position,
    sync_each_append: bool,
    /// A failed append may have left bytes after `end`.
    torn: bool,
    /// A segment that may have got its name although joining failed.
    stray: Option<String>,
}

impl Journal {
    pub fn start(
        directory: &Directory,
        first: Segment,
        sync_each_append: bool,
    ) -> io::Result<Self> {
        let (disk, file) = (directory.disk.clone(), first.draft.publish()?);
        Ok(Self { disk, file, end: first.end, sync_each_append, torn: false, stray: None })
    }

    pub fn end(&self) -> Position {
        self.end
    }

    /// After an error the batch is not in the journal, and a later append can succeed.
    pub fn append(&mut self, mut batch: Batch) -> io::Result<()> {
        self.repair()?;
        let bytes = batch.0.seal(Kind::Block, self.end.len)?;
        let mut written = self.file.write_all(bytes);
        if written.is_ok() && self.sync_each_append {
            written = self.file.sync();
        }
        match written {
            Ok(()) => self.end.len += bytes.len() as u64,
            Err(_) => {
                // After a failed sync the OS may have dropped the pages, so a retry proves nothing.
                self.torn = true;
                let _ = self.repair();
            }
        }
        written
    }

    /// Goes on in `next`. After an error, it goes on in the present segment.
    pub fn switch_to(&mut self, next: Segment) -> io::Result<()> {
        self.repair()?;
        let name = next.draft.name.clone();
        match next.draft.publish() {
            Ok(file) => {
                (self.file, self.end) = (file, next.end);
                Ok(())
            }
            Err(error) => {
                self.stray = Some(name);
                let _ = self.repair();
                Err(error)
            }
        }
    }

    /// Undoes what a failure left. Nothing more is written until this has succeeded.
    fn repair(&mut self) -> io::Result<()> {
        if self.torn {
            self.file.truncate(self.end.len)?;
            self.file.sync()?;
            self.torn = false;
        }
        if let Some(stray) = &self.stray {
            self.disk.remove(stray)?;
            self.disk.sync_names()?;
            self.stray = None;
        }
        Ok(())
    }
}
