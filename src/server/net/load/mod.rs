//! The limits on load: counts of connections and streams, and the bytes that those hold.

mod admission;
mod budget;
mod in_flight;
#[cfg(test)]
mod in_flight_tests;
mod progress;

pub(crate) use admission::Admission;
pub(crate) use budget::{Budget, Permit};
pub(crate) use in_flight::{Account, Estimate, InFlight, STALL_TICK, Share};
