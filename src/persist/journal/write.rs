//! Appending to the journal, and starting new segments.

use std::io::{self, Write};
use std::sync::Arc;

use super::layout::{Batch, FORMAT, Position, encode_header};
use crate::persist::disk::{Directory, DiskFile, Draft, FileKind};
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
        first: Batch,
    ) -> io::Result<Self> {
        let mut draft = directory.draft(FileKind::Segment, sequence)?;
        let mut bytes = FORMAT.preamble();
        let mut header = FrameBuf::with_capacity(17);
        encode_header(follows, header.tail());
        bytes.extend(header.seal(Kind::Header, bytes.len() as u64)?);
        draft.write_all(&bytes)?;
        let mut segment = Self { draft, end: Position { sequence, len: bytes.len() as u64 } };
        segment.append(first)?;
        Ok(segment)
    }

    pub fn append(&mut self, mut batch: Batch) -> io::Result<()> {
        self.draft.write_all(batch.0.seal(Kind::Block, self.end.len)?)?;
        self.end.len = self.draft.len();
        Ok(())
    }

    /// Does the slow part of joining ahead of time, while writers are not waiting.
    pub fn sync(&mut self) -> io::Result<()> {
        self.draft.sync()
    }
}

pub(crate) struct Journal {
    directory: Arc<Directory>,
    tail: Tail,
    sync_each_append: bool,
    /// A segment that may have got its name although joining failed.
    stray: Option<String>,
}

enum Tail {
    /// The first segment is still to be made, which a full disk may put off for long.
    Unstarted {
        follows: Option<Position>,
        first: Batch,
    },
    Open(OpenSegment),
}

struct OpenSegment {
    file: Arc<dyn DiskFile>,
    end: Position,
    /// A failed append may have left bytes after `end`.
    torn: bool,
}

impl OpenSegment {
    fn repair(&mut self) -> io::Result<()> {
        if self.torn {
            self.file.truncate(self.end.len)?;
            self.file.sync()?;
            self.torn = false;
        }
        Ok(())
    }
}

impl Journal {
    /// Touches no file until [`Self::start`] or the first append.
    pub fn new(
        directory: Arc<Directory>,
        follows: Option<Position>,
        first: Batch,
        sync_each_append: bool,
    ) -> Self {
        Self { directory, tail: Tail::Unstarted { follows, first }, sync_each_append, stray: None }
    }

    pub fn start(&mut self) -> io::Result<()> {
        match &self.tail {
            Tail::Unstarted { first, .. } => self.rotate(first.clone()).map(drop),
            Tail::Open(_) => Ok(()),
        }
    }

    /// The length of the present segment.
    pub fn len(&self) -> u64 {
        match &self.tail {
            Tail::Unstarted { .. } => 0,
            Tail::Open(open) => open.end.len,
        }
    }

    /// After an error the batch is not in the journal, and a later append can succeed.
    pub fn append(&mut self, mut batch: Batch) -> io::Result<()> {
        self.repair()?;
        let Tail::Open(open) = &mut self.tail else {
            self.start()?;
            return self.append(batch);
        };
        let bytes = batch.0.seal(Kind::Block, open.end.len)?;
        let mut written = open.file.write_at(open.end.len, bytes);
        if written.is_ok() && self.sync_each_append {
            written = open.file.sync();
        }
        match written {
            Ok(()) => open.end.len += bytes.len() as u64,
            Err(_) => {
                // After a failed sync the OS may have dropped the pages, so a retry proves nothing.
                open.torn = true;
                let _ = open.repair();
            }
        }
        written
    }

    /// Goes on in a new segment that begins with `first`, and returns its number.
    pub fn rotate(&mut self, first: Batch) -> io::Result<u64> {
        let follows = match &self.tail {
            Tail::Unstarted { follows, .. } => *follows,
            Tail::Open(open) => Some(open.end),
        };
        let sequence = self.directory.next_sequence()?;
        self.switch_to(Segment::draft(&self.directory, sequence, follows, first)?)?;
        Ok(sequence)
    }

    /// Goes on in `next`, whose number must be the highest. After an error, it goes on as it was.
    pub fn switch_to(&mut self, next: Segment) -> io::Result<()> {
        self.repair()?;
        let name = next.draft.name.clone();
        match self.directory.publish(next.draft) {
            Ok(file) => {
                self.tail = Tail::Open(OpenSegment { file, end: next.end, torn: false });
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
        if let Tail::Open(open) = &mut self.tail {
            open.repair()?;
        }
        if let Some(stray) = &self.stray {
            self.directory.remove_durably(stray)?;
            self.stray = None;
        }
        Ok(())
    }
}
