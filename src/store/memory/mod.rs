//! Keeping the whole process within a memory limit.
//!
//! The process is measured, not estimated, and writes may allocate only a part of the room that was
//! left at the last measurement. When room runs short, free memory is returned, small records are
//! packed together, and then entries are shed. The cache's ceiling follows the room, down and up.
//!
//! | module | job |
//! |---|---|
//! | `loads` | keeps a start or a restore within the limit |
//! | `guard` | measures, and decides |
//! | `room` | what is left after the reserve |
//! | `credit` | makes writes wait for the next measurement |
//! | `copies` | keeps saves and listings from holding on to removed entries |
//! | `compact` | packs small records together |

mod compact;
mod copies;
mod credit;
mod guard;
mod loads;
mod room;
#[cfg(test)]
mod tests;

pub(crate) use copies::{Remaining, SharedCopy};
pub(crate) use guard::MemoryGuard;
pub(crate) use room::{Process, Usage};
