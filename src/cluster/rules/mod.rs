//! The rules of failover and of moving slots, for one node. It is told what happens and what time it
//! is, and answers with what it may do. It has no socket and no clock, so `model_tests` tries every
//! order of events. docs/architecture.md says why the rules hold.
//!
//! | module | job |
//! |---|---|
//! | `swaps` | reading the record, and deciding what to swap in for it |
//! | `primary` | when a primary may answer, and listing its standby |
//! | `standby` | taking a copy, confirming the primary's log, and giving it time |
//! | `slots` | moving slots between shards; a spare that becomes one |
//! | `restart` | when a process that has only files may serve them |
//! | `state` | what a node knows |
//! | `rule` | the rules by name, so that the model can leave each one out |

#[cfg(test)]
mod model_tests;
mod primary;
mod restart;
mod rule;
mod slots;
mod standby;
mod state;
mod swaps;

pub(crate) use primary::{Need, Permit};
pub(crate) use standby::grant_wait;
pub(crate) use state::{Fault, Follower, Restart, Rules, Seen, Time};
