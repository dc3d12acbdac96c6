//! The process's memory limit: finding it, fitting the flags to it, and measuring against it.
//! `store::memory` keeps the cache within it.

mod cgroup;
mod limit;
mod resident;

pub(super) use cgroup::{Cgroups, number_after};
pub(super) use limit::{Gauge, fit_flags_to_memory};
pub(super) use resident::resident;
