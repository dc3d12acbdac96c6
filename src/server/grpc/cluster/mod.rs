//! ClusterService: translates and delegates.
//!
//! | module | job |
//! |---|---|
//! | `calls` | from a method to its work, here or on the right node |
//! | `reshape`, `evictions` | planning a scale or a removal; what a shrink would evict |
//! | `recovery` | recovering a shard, with the caches that it lacks |
//! | `survey` | how all the shards stand |
//! | `places` | telling clients where the slots are |

mod calls;
mod evictions;
mod places;
mod recovery;
mod reshape;
mod survey;

pub(super) use calls::{FOR_CLIENTS, METHODS, call, member};
