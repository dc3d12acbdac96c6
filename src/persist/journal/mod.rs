//! The journal: every change since a snapshot, in numbered segment files.

mod layout;
mod read;
mod write;

pub(crate) use layout::{Batch, Change, Position};
pub(crate) use read::SegmentReader;
pub(crate) use write::{Journal, Segment};
