//! Whole stores on a simulated disk.

mod copies;
mod faults;
mod leases;
mod model;
mod recovery;
