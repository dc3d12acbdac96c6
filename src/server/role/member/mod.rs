//! A node's place in a cluster, as its calls and a take-over need to know it. `failover` changes it.
//!
//! | module | job |
//! |---|---|
//! | `files` | what the directory says of the node |
//! | `membership` | the rules, and where they send calls |
//! | `map` | which shard has each slot, and the way to its primary |
//! | `term` | one spell as the primary, and what it may answer |

mod files;
mod map;
mod membership;
mod term;

pub(crate) use files::{Saved, keep_member_files, mark_stopped_whole, new_id, read_member_files};
pub(crate) use map::{Lead, Reach, ShardMap};
pub(crate) use membership::{Bequest, Membership, Standing};
pub(crate) use term::Term;
