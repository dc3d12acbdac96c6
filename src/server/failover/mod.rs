//! A cluster's node at work: it feeds what happens to `crate::cluster`'s rules, and acts on them.
//! docs/nodes.md says what comes of that.
//!
//! Its own thread reads the record, follows the primary and watches the standby, so that a busy
//! server delays none of those. The primary's side of each link runs with that link's connection,
//! ahead of the callers'.
//!
//! | module | job |
//! |---|---|
//! | `start`, `address` | checking the flags, joining, and that thread; where the others reach this node |
//! | `give_way`, `recover`, `status` | a switchover and a stop; going on with what is left; how things stand |
//! | `tier` | the slots that a node of a tier brings |
//! | `slots` | taking slots from other shards, giving them, and freeing their entries |
//! | `place`, `leads` | which shard this node is of use to; the ways to the other shards |
//! | `record`, `upkeep` | reading and swapping the record; the work on a timer |
//! | `follow`, `take_copy` | another node's side of the link to the primary; taking a copy on it |
//! | `lead`, `give_copy` | the primary's side; giving a copy |
//! | `greet` | reaching another node, and each knowing the other |
//! | `shared`, `peers`, `lateness` | what all those share; who follows this node; when a standby is too slow |
//! | `protocol` | the messages |

mod address;
mod follow;
mod give_copy;
mod give_way;
mod greet;
mod lateness;
mod lead;
mod leads;
mod peers;
mod place;
mod protocol;
mod record;
mod recover;
mod shared;
mod slots;
mod start;
mod status;
mod take_copy;
mod tier;
mod upkeep;

pub(super) use give_way::{leave, switch_over};
pub(super) use greet::answer_greeting;
pub(super) use lead::lead;
pub(super) use protocol::proto;
pub(super) use recover::recover;
pub(super) use shared::Failover;
pub(super) use start::{check_flags, look_before_take_over, start};
pub(super) use status::{describe_self, figures, shard_info, shard_row, status};
