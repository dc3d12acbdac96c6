//! Clusters of real processes, each in a network namespace of its own, on a real coordinator.
//!
//! | module | job |
//! |---|---|
//! | `faults` | kills, pauses and partitions under load |
//! | `contents`, `roles`, `finding` | what a standby has; how the roles change; how a client follows them |
//! | `joining`, `restarts`, `access` | becoming a member; coming back; who is let in |
//! | `shards` | clusters of several |
//! | `callers`, `history` | the load, and checking what it saw |
//! | `lab`, `coordinators`, `network` | the nodes; etcd and Kubernetes; the links between them |

pub mod access;
mod callers;
pub mod contents;
pub mod coordinators;
pub mod faults;
pub mod finding;
pub mod history;
pub mod joining;
mod lab;
mod network;
pub mod restarts;
pub mod roles;
pub mod shards;
