//! What this node is now, and each change of that.
//!
//! | module | job |
//! |---|---|
//! | `start`, `restore` | getting the directory and the sockets; getting the cache |
//! | `hand_over` | taking over from another server, and being taken over |
//! | `warm`, `transfer` | filling from another node; reading a snapshot from the network |
//! | `node` | the role, and all else that connections and tasks share |
//! | `state` | `Role` itself, and the changes that it allows |
//! | `successor` | reaching the server that took over |

mod hand_over;
mod node;
mod restore;
mod start;
mod state;
mod successor;
mod transfer;
mod warm;

pub(super) use hand_over::{await_successor, check_moved_out, move_out, outcome, proto};
pub(super) use node::{Interruption, Node, Target, caller_of};
pub(super) use restore::{create_after_take_over, restore, settle_all_in};
pub(super) use start::{Acquired, Origin, acquire};
pub(super) use state::Role;
pub(super) use successor::Successor;
pub(super) use transfer::Transfer;
