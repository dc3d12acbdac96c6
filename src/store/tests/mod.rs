//! Whole stores on a simulated disk.

mod clears;
mod copies;
mod faults;
mod leases;
mod model;
mod recovery;
mod tags;
