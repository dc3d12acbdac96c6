//! Appending to the journal, and going from one segment to the next.

use std::io;
use std::sync::Arc;

use super::batch::Batch;
use super::layout::Position;
use super::segment::{DraftSegment, OpenSegment, SyncPoint};
use crate::persist::disk::{Directory, FileKind};

pub(crate) struct Journal {
    directory: Arc<Directory>,
    tail: Tail,
    /// A segment whose publishing failed, but whose file may exist and must be removed.
    stray: Option<u64>,
    /// Whether new segments are of the version that has tags.
    pub takes_tags: bool,
}

enum Tail {
    /// Changes are accepted and not written. Holds the position that a restart would recover to.
    Off(Option<Position>),
    /// The first segment is not created yet. A full disk can delay that for a long time.
    Unstarted {
        follows: Option<Position>,
        first: Batch,
    },
    Open(OpenSegment),
    /// The files do not describe the cache, for this reason, so nothing can be added to them.
    Abandoned(String),
}

impl Journal {
    /// Touches no file until [`Self::start`] or the first append.
    pub fn new(directory: Arc<Directory>, follows: Option<Position>, first: Batch) -> Self {
        Self { directory, tail: Tail::Unstarted { follows, first }, stray: None, takes_tags: false }
    }

    /// A journal that writes nothing. The existing files end at `end`.
    pub fn off(directory: Arc<Directory>, end: Option<Position>) -> Self {
        Self { directory, tail: Tail::Off(end), stray: None, takes_tags: false }
    }

    pub fn start(&mut self) -> io::Result<()> {
        match &self.tail {
            Tail::Unstarted { first, .. } => self.rotate(first.clone()).map(drop),
            _ => Ok(()),
        }
    }

    /// Goes on in a segment that begins with `first`, if the open one cannot hold tags.
    pub fn allow_tags(&mut self, first: impl FnOnce() -> Batch) -> io::Result<()> {
        self.takes_tags = true;
        if self.open().is_some_and(|open| !open.takes_tags) {
            self.rotate(first())?;
        }
        Ok(())
    }

    /// The end of the open segment.
    pub fn end(&self) -> Option<Position> {
        self.open().map(|open| Position { sequence: open.sequence, len: open.len() })
    }

    /// Where a replay would end, once all is synced. `None` for an empty cache.
    pub fn synced_end(&mut self) -> io::Result<Option<Position>> {
        self.remove_stray()?;
        match &mut self.tail {
            Tail::Off(follows) | Tail::Unstarted { follows, .. } => return Ok(*follows),
            Tail::Open(open) => open.repair().and_then(|()| open.sync_point().sync())?,
            Tail::Abandoned(_) => return Err(abandoned()),
        }
        Ok(self.end())
    }

    /// Returns the bytes written. After an error there are none, and a later append can succeed.
    pub fn append(&mut self, batch: Batch, sync: bool) -> io::Result<u64> {
        self.remove_stray()?;
        self.start()?;
        let len = batch.len() as u64;
        match &mut self.tail {
            Tail::Off(_) => Ok(0),
            Tail::Open(open) => open.append(batch, sync).map(|()| len),
            Tail::Unstarted { .. } | Tail::Abandoned(_) => Err(abandoned()),
        }
    }

    /// Removes the last `bytes` of the last append, back to a place where its batch was split.
    /// After an error, nothing more is written until the removal has succeeded.
    pub fn take_back(&mut self, bytes: u64) -> io::Result<()> {
        match &mut self.tail {
            Tail::Open(open) => open.cut(open.len() - bytes),
            _ => Ok(()),
        }
    }

    /// The present end, to be synced. Nothing before it may be taken back afterwards.
    pub fn sync_point(&self) -> Option<SyncPoint> {
        self.open().map(OpenSegment::sync_point)
    }

    /// Goes on in a new segment that begins with `first`, and returns its number.
    pub fn rotate(&mut self, first: Batch) -> io::Result<u64> {
        let follows = match &self.tail {
            Tail::Unstarted { follows, .. } => *follows,
            _ => Some(self.end().ok_or_else(abandoned)?),
        };
        let sequence = self.directory.next_sequence()?;
        self.switch_to(DraftSegment::create(
            &self.directory,
            sequence,
            follows,
            first,
            self.takes_tags,
        )?)?;
        Ok(sequence)
    }

    /// Continues in `next`. After an error, the journal stays in its present segment.
    pub fn switch_to(&mut self, next: DraftSegment) -> io::Result<()> {
        self.remove_stray()?;
        match &mut self.tail {
            Tail::Open(open) if open.sequence > next.sequence => {
                return Err(io::Error::other("the directory changed meanwhile; try again"));
            }
            // Sync first: recovery treats bytes missing from any segment but the last as damage.
            Tail::Open(open) => open.repair().and_then(|()| open.sync_point().sync())?,
            Tail::Unstarted { .. } => {}
            Tail::Off(_) | Tail::Abandoned(_) => return Err(abandoned()),
        }
        let sequence = next.sequence;
        self.tail = Tail::Open(next.publish(&self.directory).inspect_err(|_| {
            self.stray = Some(sequence);
            let _ = self.remove_stray();
        })?);
        Ok(())
    }

    /// Why a replay would no longer rebuild the cache. `None` if it would.
    pub fn loss(&self) -> io::Result<Option<String>> {
        Ok(match &self.tail {
            Tail::Off(_) | Tail::Unstarted { .. } => None,
            Tail::Open(open) => {
                open.loss()?.map(|what| format!("{} {what}", FileKind::Segment.name(open.sequence)))
            }
            Tail::Abandoned(reason) => Some(reason.clone()),
        })
    }

    /// Refuses every append until the next snapshot has ended.
    pub fn abandon(&mut self, reason: &str) {
        if !matches!(self.tail, Tail::Off(_)) {
            self.tail = Tail::Abandoned(reason.into());
        }
    }

    pub fn is_abandoned(&self) -> bool {
        matches!(self.tail, Tail::Abandoned(_))
    }

    /// Returns the number for a snapshot, and starts a segment with that number for the changes
    /// made during the save. An abandoned journal refuses all changes, so it needs no segment.
    pub fn begin_snapshot(&mut self, first: Batch) -> io::Result<u64> {
        match self.tail {
            Tail::Off(_) | Tail::Abandoned(_) => self.directory.next_sequence(),
            Tail::Unstarted { .. } | Tail::Open(_) => self.rotate(first),
        }
    }

    /// The snapshot is on disk. An abandoned journal goes on from it.
    pub fn end_snapshot(&mut self, sequence: u64, first: Batch) {
        let follows = Some(Position { sequence, len: 0 });
        match &mut self.tail {
            Tail::Off(end) => *end = follows,
            Tail::Abandoned(_) => {
                (self.tail, self.stray) = (Tail::Unstarted { follows, first }, None);
                // If this fails, the first append tries again.
                let _ = self.start();
            }
            Tail::Unstarted { .. } | Tail::Open(_) => {}
        }
    }

    fn open(&self) -> Option<&OpenSegment> {
        if let Tail::Open(open) = &self.tail { Some(open) } else { None }
    }

    /// Nothing more is written until this has succeeded.
    fn remove_stray(&mut self) -> io::Result<()> {
        if let Some(stray) = self.stray {
            self.directory.remove_durably(&FileKind::Segment.name(stray))?;
            self.stray = None;
        }
        Ok(())
    }
}

fn abandoned() -> io::Error {
    io::Error::other("the journal is waiting for a snapshot to start from")
}
