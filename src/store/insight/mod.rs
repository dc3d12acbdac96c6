//! What a dataset's traffic shows: sizing advice, hot keys and ages. None of it changes an answer.

mod advice;
mod timeline;
mod traffic;

pub(super) use advice::{Advice, AdvisedCache, Advisor};
pub(super) use timeline::Timeline;
pub(crate) use traffic::{HotKeys, Traffic};
