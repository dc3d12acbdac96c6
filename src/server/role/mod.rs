//! What this node is now, and each change of that.
//!
//! | module | job |
//! |---|---|
//! | `start`, `restore` | getting the directory and the sockets; getting the cache |
//! | `hand_over` | taking over from another server, and being taken over |
//! | `warm`, `transfer` | filling from another node; reading a snapshot from the network |
//! | `ways` | which shard a call goes to |
//! | `route` | where a call goes, and when a cluster's primary may answer it |
//! | `node` | the role, and all else that connections and tasks share |
//! | `member` | its place in a cluster |
//! | `state` | `Role` itself, and the changes that it allows |
//! | `successor` | reaching the server that took over, or a cluster's primary |

mod hand_over;
mod member;
mod node;
mod restore;
mod route;
mod start;
mod state;
mod successor;
mod transfer;
mod warm;
mod ways;

pub(super) use hand_over::{
    Offered, await_successor, check_moved_out, describe_caches, move_out, outcome, own_address,
    own_ip_towards, proto,
};
pub(super) use member::{
    Lead, Membership, Reach, Saved, ShardMap, Standing, Term, keep_member_files,
    mark_stopped_whole, new_id,
};
pub(super) use node::{Node, Target, caller_of};
pub(super) use restore::{create_after_take_over, create_named_by_flags, restore, settle_all_in};
pub(super) use route::{Interruption, RETRY_PAUSE, Route, is_elsewhere, is_stuck, is_unapplied};
pub(super) use start::{Acquired, Origin, acquire};
pub(super) use state::Role;
pub(super) use successor::{Successor, own_identity};
pub(super) use transfer::Transfer;
pub(super) use ways::{Sender, Way};
