//! Copying the cache while it serves.
//!
//! | module | job |
//! |---|---|
//! | `stop` | the final save |
//! | `give`, `take` | giving the cache to another server; taking it from one |
//! | `feed` | the copy itself, in rounds that catch up |

mod feed;
mod hand_over;
mod stop;

pub(crate) use feed::Follower;
pub(crate) use hand_over::{Files, Leader, Replica, Standstill};
