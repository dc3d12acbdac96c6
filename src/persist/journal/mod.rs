//! The journal: every change since a snapshot, in numbered segment files.

mod batch;
mod layout;
mod read;
mod segment;
mod write;

pub(crate) use batch::Batch;
pub(crate) use layout::{Change, Position};
pub(crate) use read::SegmentReader;
pub(crate) use segment::DraftSegment;
pub(crate) use write::Journal;
