//! Clusters of several shards.
//!
//! | module | job |
//! |---|---|
//! | `scaling` | changing the number of shards, and removing nodes |
//! | `faults` | losing nodes, also at each step of a move |
//! | `calls` | calls for other shards' keys, and for the whole cluster |
//! | `stubs` | calling one node as a generated stub does |

pub mod calls;
pub mod faults;
pub mod scaling;
mod stubs;
