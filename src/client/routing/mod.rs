//! The way to each slot's node, and whether that node is down. Without slots there is one route.
//!
//! | module | job |
//! |---|---|
//! | `patience` | how long one call waits |
//! | `route` | what calls see of one slot's node |
//! | `finder` | with several addresses, the task that finds the primary |
//! | `monitor` | the task that probes for as long as any slot is in doubt |
//! | `probes` | asking a node for a sign of life |
//! | `outages` | which slots are down, since when, and which to probe next |
//! | `link` | the connection that all routes share, and replacing it |

mod finder;
mod link;
mod monitor;
mod outages;
mod patience;
mod probes;
mod route;

pub(super) use finder::Finder;
pub(super) use link::Link;
pub(super) use monitor::Monitor;
pub(super) use outages::Slot;
pub(super) use patience::Patience;
pub(super) use route::Route;
