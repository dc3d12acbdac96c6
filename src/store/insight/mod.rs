//! What a dataset's traffic shows. None of it changes an answer.
//!
//! | module | job |
//! |---|---|
//! | `advice` | hit rates at other sizes |
//! | `traffic` | the count of writes, and the hot keys |
//! | `timeline` | how long ago an entry was used |

mod advice;
mod timeline;
mod traffic;

pub(super) use advice::{Advice, AdvisedCache, Advisor};
pub(super) use timeline::Timeline;
pub(crate) use traffic::HotKeys;
pub(super) use traffic::Traffic;
