//! Clusters of real processes, each in a network namespace of its own, on a real coordinator.
//!
//! | module | job |
//! |---|---|
//! | `faults` | kills, pauses and partitions under load |
//! | `roles`, `restarts`, `access` | what a standby has and does; coming back; who is let in |
//! | `callers`, `history` | the load, and checking what it saw |
//! | `lab`, `coordinators`, `network` | the nodes; etcd and Kubernetes; the links between them |

pub mod access;
mod callers;
pub mod coordinators;
pub mod faults;
pub mod history;
mod lab;
mod network;
pub mod restarts;
pub mod roles;
