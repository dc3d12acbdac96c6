//! How nodes agree on which of them is the primary. They do no consensus themselves: a coordinator
//! keeps one record, which they read and swap. The server's `failover` acts on the answers.
//!
//! | module | job |
//! |---|---|
//! | `coordinator` | reading and swapping the record, in etcd or Kubernetes |
//! | `rules` | what one node may do, given what it has seen |
//! | `record` | the primary and the standby, as the coordinator keeps them |

mod coordinator;
mod record;
mod rules;

pub(crate) use coordinator::{ClusterUrl, Coordinator, CoordinatorAccess, CoordinatorError};
pub(crate) use record::{Member, Record};
pub(crate) use rules::{Fault, Follower, Need, Permit, Restart, Rules, Seen, Time, grant_wait};
