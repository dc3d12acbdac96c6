//! Keeping the whole process within a memory limit.
//!
//! All that is not an entry has a budget, and is charged to it where it is made. The entries get the
//! rest. Their memory is measured, not estimated: it is what the process has, less what is charged.
//! Writes may allocate only a part of the room that was left at the last measurement. When that runs
//! short, free memory is returned, small records are packed together, and then entries are shed.
//!
//! | module | job |
//! |---|---|
//! | `loads` | keeps a start or a restore within the limit |
//! | `guard` | measures, and decides |
//! | `caches`, `shares` | all the caches as one; how they divide their room |
//! | `room` | what is left for the entries |
//! | `budgets` | the share of each other holder |
//! | `credit` | makes writes wait for the next measurement |
//! | `compact` | packs small records together |
//! | `cgroup`, `resident` | what the kernel allows, and what it counts |
//! | `allocator` | which allocator serves what, and giving memory back |

mod allocator;
mod budgets;
mod caches;
mod cgroup;
mod compact;
mod credit;
mod guard;
mod loads;
mod resident;
mod room;
mod shares;
#[cfg(test)]
mod tests;

pub(crate) use allocator::{
    collect_thread, keep_free_at_most, keep_own_pages, limit_pages_of_each_thread, trim,
};
pub(crate) use budgets::{Budgets, Demands};
pub(crate) use cgroup::{Cgroups, Own, number_after};
pub(crate) use guard::MemoryGuard;
pub(crate) use resident::resident;
pub(crate) use room::{Process, Usage};

pub use allocator::Allocator;
