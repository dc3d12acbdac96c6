//! The files that a restart would need, and noticing when another program has changed them.

use std::io;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::files::{Disk, FileInfo};
use super::names::{FileKind, LOCK, NumberedFile, numbered};

/// Longer than a tick of the file system's clock, within which two changes get one version. With a
/// coarser clock, the second change is noticed only after [`Inventory::look_again`].
const SETTLING: Duration = Duration::from_millis(20);

#[derive(Clone, Debug)]
pub(crate) enum Finding {
    Intact,
    /// A snapshot that is not ours has a number above all of ours.
    CopiedIn(Arc<NumberedFile>),
    /// A restart would not find what it should, for this reason.
    Broken(String),
}

#[derive(Default)]
pub(super) struct Inventory {
    /// The number of the snapshot that the history starts from; 0 if there is none.
    base: u64,
    /// Our files from that number on.
    files: Vec<NumberedFile>,
    /// Segments from this number on may still grow.
    first_open: u64,
    last_look: Option<Look>,
}

struct Look {
    version: u64,
    first_seen: Instant,
    /// Whether any later change is sure to give another version.
    settled: bool,
    finding: Finding,
}

impl Inventory {
    pub fn base(&self) -> u64 {
        self.base
    }

    pub fn start_from(&mut self, snapshot: u64) {
        self.base = snapshot;
        self.files.retain(|it| it.sequence >= snapshot);
        self.look_again();
    }

    pub fn add(&mut self, file: FileInfo) {
        self.remove(&file.name);
        self.files.extend(numbered(file));
    }

    /// Records the final lengths of the segments below `sequence`, which will not grow again.
    pub fn close_below(&mut self, sequence: u64, disk: &dyn Disk) {
        for ours in self.files.iter_mut().filter(|it| it.kind == FileKind::Segment) {
            if (self.first_open..sequence).contains(&ours.sequence)
                && let Ok(Some(now)) = disk.info(&ours.file.name)
            {
                ours.file.len = now.len;
            }
        }
        self.first_open = sequence;
    }

    pub fn remove(&mut self, name: &str) {
        self.files.retain(|it| it.file.name != name);
        self.look_again();
    }

    pub fn look_again(&mut self) {
        // Keep `first_seen`, or each check would list the directory for another `SETTLING`.
        if let Some(look) = &mut self.last_look {
            look.settled = false;
        }
    }

    /// One system call, unless the directory's names have changed.
    pub fn check(&mut self, disk: &dyn Disk) -> io::Result<Finding> {
        let Some(version) = disk.names_version()? else {
            return Ok(Finding::Broken("the directory was deleted or replaced".into()));
        };
        let first_seen = match &self.last_look {
            Some(look) if look.version == version && look.settled => {
                return Ok(look.finding.clone());
            }
            Some(look) if look.version == version => look.first_seen,
            _ => Instant::now(),
        };
        let settled = first_seen.elapsed() > SETTLING;
        let finding = match disk.keep_lock() {
            true => self.compare(disk.list()?),
            false => Finding::Broken(format!("another server has taken {LOCK}")),
        };
        self.last_look = Some(Look { version, first_seen, settled, finding: finding.clone() });
        Ok(finding)
    }

    fn compare(&self, listing: Vec<FileInfo>) -> Finding {
        let mut others: Vec<_> = listing.into_iter().filter_map(numbered).collect();
        for ours in &self.files {
            let is_same = |NumberedFile { file, .. }: &NumberedFile| match ours.kind {
                FileKind::Snapshot => *file == ours.file,
                FileKind::Segment => {
                    (&file.name, file.inode) == (&ours.file.name, ours.file.inode)
                        && (ours.sequence >= self.first_open || file.len == ours.file.len)
                }
            };
            let Some(index) = others.iter().position(is_same) else {
                return Finding::Broken(format!("{} was deleted or changed", ours.file.name));
            };
            others.swap_remove(index);
        }
        others.retain(|other| other.sequence >= self.base);
        let passes_for_ours = |other: &&NumberedFile| {
            other.kind == FileKind::Segment
                || self.files.iter().any(|ours| ours.sequence == other.sequence)
        };
        if let Some(other) = others.iter().find(passes_for_ours) {
            return Finding::Broken(format!("{} is not this server's", other.file.name));
        }
        others.retain(|other| self.files.iter().all(|ours| ours.sequence < other.sequence));
        let newest = others.into_iter().max_by_key(|other| other.sequence);
        newest.map_or(Finding::Intact, |file| Finding::CopiedIn(file.into()))
    }
}
