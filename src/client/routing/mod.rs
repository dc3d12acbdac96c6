//! The way to each slot's node, and whether that node is down. Without slots there is one route.
//!
//! | module | job |
//! |---|---|
//! | `patience` | how long one call waits |
//! | `route` | what calls see of one slot's node |
//! | `finder` | in a cluster, the tasks that find a primary |
//! | `monitor` | the task that probes for as long as any slot is in doubt |
//! | `probes` | asking a node for a sign of life |
//! | `outages` | which slots are down, since when, and which to probe next |
//! | `link` | the connection that all routes share, and replacing it |
//! | `node` | one address, and how it is reached |

mod finder;
mod link;
mod monitor;
mod node;
mod outages;
mod patience;
mod probes;
mod route;

pub(super) use finder::{Finder, Task};
pub(super) use link::Link;
pub(super) use monitor::Monitor;
pub(super) use node::{Access, Node};
pub(super) use outages::Slot;
pub(super) use patience::Patience;
pub(super) use route::Route;
