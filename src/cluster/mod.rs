//! How nodes agree on their roles and their slots. They do no consensus themselves: a coordinator
//! keeps one record, which they read and swap. The server's `failover` acts on the answers.
//!
//! | module | job |
//! |---|---|
//! | `coordinator` | reading and swapping the record, in etcd or Kubernetes |
//! | `rules` | what one node may do, given what it has seen |
//! | `merge` | joining two records, after the coordinator has lost swaps |
//! | `placement` | which shard a node should be the standby of |
//! | `plan` | which slots should move where |
//! | `record` | the shards with their slots and nodes, as the coordinator keeps them |

mod coordinator;
mod merge;
mod placement;
mod plan;
mod record;
mod rules;

pub(crate) use coordinator::{ClusterUrl, Coordinator, CoordinatorAccess, CoordinatorError};
pub(crate) use placement::Closeness;
pub(crate) use plan::SlotMove;
pub(crate) use record::{MAX_SHARDS, Member, Record, SLOTS, Shard};
pub(crate) use rules::{Fault, Follower, Need, Permit, Restart, Rules, Seen, Time, grant_wait};
