//! How the files in a data directory are named.
//!
//! Snapshots and journal segments share one sequence of numbers. Snapshot N holds everything in the
//! segments below N, so recovery is a snapshot plus the segments from its number on.

use super::files::FileInfo;

pub(super) const TEMPORARY: &str = ".tmp";
pub(super) const DAMAGED: &str = ".damaged";
pub(super) const MARKER: &str = "running";
pub(super) const SETTINGS: &str = "settings";
pub(super) const MEMBER: &str = "member";
pub(super) const WHOLE: &str = "whole";
pub(super) const LOCK: &str = "warmcache.lock";

/// The record of a move, by what it says of this directory.
#[derive(Clone, Copy)]
pub(crate) enum MoveFile {
    /// A move to another server was begun, and not committed.
    MovingOut,
    /// The cache has gone, and the files here are out of date.
    MovedTo,
    /// The files here may be served only if the other server has committed to the move.
    MovingIn,
    /// The other server has committed to the move, so the files here may be served.
    MovedIn,
}

impl MoveFile {
    pub(super) const ALL: [Self; 4] =
        [Self::MovingOut, Self::MovedTo, Self::MovingIn, Self::MovedIn];

    pub fn name(self) -> &'static str {
        match self {
            Self::MovingOut => "moving-out",
            Self::MovedTo => "moved-to",
            Self::MovingIn => "moving-in",
            Self::MovedIn => "moved-in",
        }
    }
}

/// Whether a file may be the server's, or copied in for it. Other files are never looked at.
pub(super) fn is_of_interest(name: &str) -> bool {
    name == MARKER
        || name.ends_with(TEMPORARY)
        || FileKind::ALL.iter().any(|it| name.contains(it.affixes().1))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum FileKind {
    Snapshot,
    Segment,
}

impl FileKind {
    const ALL: [Self; 2] = [Self::Snapshot, Self::Segment];

    pub(super) fn affixes(self) -> (&'static str, &'static str) {
        match self {
            Self::Snapshot => ("snapshot-", ".wcs"),
            Self::Segment => ("journal-", ".wcj"),
        }
    }

    pub fn name(self, sequence: u64) -> String {
        let (prefix, suffix) = self.affixes();
        format!("{prefix}{sequence:010}{suffix}")
    }

    /// At most 18 digits, so that counting on from any file cannot overflow.
    pub fn sequence_of(self, name: &str) -> Option<u64> {
        let (prefix, suffix) = self.affixes();
        let digits = name.strip_prefix(prefix)?.strip_suffix(suffix)?;
        let plain = digits.len() <= 18 && digits.bytes().all(|byte| byte.is_ascii_digit());
        digits.parse().ok().filter(|_| plain)
    }
}

fn parse(name: &str) -> Option<(FileKind, u64)> {
    FileKind::ALL.into_iter().find_map(|kind| Some((kind, kind.sequence_of(name)?)))
}

pub(super) fn any_sequence_of(name: &str) -> Option<u64> {
    parse(name).map(|(_, sequence)| sequence)
}

#[derive(Clone, Debug)]
pub(crate) struct NumberedFile {
    pub kind: FileKind,
    pub sequence: u64,
    pub file: FileInfo,
}

pub(super) fn numbered(file: FileInfo) -> Option<NumberedFile> {
    let (kind, sequence) = parse(&file.name)?;
    Some(NumberedFile { kind, sequence, file })
}
