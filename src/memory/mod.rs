//! Keeping the whole process within a memory limit.
//!
//! The process is measured, not estimated, and writes may allocate only a part of the room that was
//! left at the last measurement. When room runs short, free memory is returned, small records are
//! packed together, and then entries are shed. The cache's ceiling follows the room, down and up.
//!
//! | module | job |
//! |---|---|
//! | `loads` | keeps a start, a restore or a listing within the limit |
//! | `guard` | measures, and decides |
//! | `headroom` | what is left after the reserve |
//! | `credit` | makes writes wait for the next measurement |
//! | `compact` | packs small records together |
//! | `cgroup`, `resident` | what the kernel allows, and what it counts |
//! | `allocator` | which allocator serves what, and giving memory back |

mod allocator;
mod cgroup;
mod compact;
mod credit;
mod guard;
mod headroom;
mod loads;
mod resident;
#[cfg(test)]
mod tests;

pub(crate) use allocator::{collect_thread, keep_free_at_most, trim};
pub(crate) use cgroup::{Cgroups, number_after};
pub(crate) use guard::MemoryGuard;
pub(crate) use headroom::{Process, Usage};
pub(crate) use resident::resident;

pub use allocator::Allocator;
