//! The limits on load.
//!
//! | module | job |
//! |---|---|
//! | `admission`, `budget` | the limits, and counting against one |
//! | `in_flight`, `progress` | the bytes that streams hold, and ending those that stall |

mod admission;
mod budget;
mod in_flight;
#[cfg(test)]
mod in_flight_tests;
mod progress;

pub(crate) use admission::Admission;
pub(crate) use budget::Budget;
pub(super) use budget::Permit;
pub(super) use in_flight::{Account, InFlight};
pub(crate) use in_flight::{Estimate, STALL_TICK, Share};
