//! What a dataset's traffic shows: sizing advice, hot keys, usage and ages. None of it changes an answer.

mod advice;
mod timeline;
mod traffic;
mod usage;

pub(super) use advice::{Advice, AdvisedCache, Advisor};
pub(super) use timeline::Timeline;
pub(crate) use traffic::{HotKeys, Traffic};
pub(super) use usage::UsageCount;
pub(crate) use usage::{GroupUsage, Usage, UsageQuery};
