//! The Rust client for a warmcache server. It needs a tokio runtime.
//!
//! ```no_run
//! # async fn example() -> Result<(), warmcache::client::Error> {
//! let client = warmcache::client::Client::connect("127.0.0.1:50051").await?;
//! client.put("greeting", "hello").await?;
//! let entry = client.get("greeting").await?.expect("a hit");
//! assert_eq!(entry.value.text(), Some("hello"));
//! # Ok(())
//! # }
//! ```

// `handle`, `unary`, `leases`, `loading` and `watch` hold the calls, and `builder` makes a client.
// Single-key calls share a `pipeline`, which reconnects after a `backoff` and notes any `outage`.
mod backoff;
mod builder;
mod error;
mod handle;
mod leases;
mod loading;
mod mutex;
mod outage;
mod pipeline;
mod types;
mod unary;
mod watch;

pub use builder::ClientBuilder;
pub use error::Error;
pub use handle::Client;
pub use leases::{GetOptions, GetOutcome};
pub use loading::{Fill, LoadOptions, Lookup};
pub use types::{Counter, Entry, PutOptions, PutOutcome, Value};
pub use watch::{Event, Watch};

pub use crate::slot::{DEFAULT_SLOTS, slot};
