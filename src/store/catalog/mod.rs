//! A server's caches: the default one, and those that have names. Each is a store of its own.
//!
//! | module | job |
//! |---|---|
//! | `stores` | [`Catalog`]: finding, making and deleting them while the server runs |
//! | `start`, `stop` | loading them all; saving them all |
//! | `standby` | keeping them all the same as a primary's |
//! | `slots` | what they need when their shard gains slots or loses them |
//! | `opener` | one cache's options and folder |

mod opener;
mod slots;
mod standby;
mod start;
mod stop;
mod stores;

pub(crate) use opener::Opener;
pub(crate) use stores::{Catalog, MAX_CACHES};
