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

// `builder` makes a client. `handle`, `batches`, `unary`, `get_with`, `increment`, `leases`, `loading`,
// `fill`, `tags`, `whole_cache` and `watch` hold its calls, and the `observer` counts them.
// Single-key calls share a `pipeline`, which `lanes` picks. `routing` knows which nodes are down.
// Callers that are `waiting` for one key queue in `waiters`.
mod backoff;
mod batches;
mod builder;
mod error;
mod fill;
mod get_with;
mod handle;
mod increment;
mod json;
mod lanes;
mod leases;
mod loading;
mod mutex;
mod observer;
mod pipeline;
mod routing;
mod tags;
mod types;
mod unary;
mod waiters;
mod waiting;
mod watch;
mod whole_cache;

pub use builder::ClientBuilder;
pub use error::Error;
pub use fill::Fill;
pub use get_with::{GetOptions, GetOutcome};
pub use handle::Client;
pub use increment::IncrementOptions;
pub use loading::{LoadOptions, Lookup};
pub use observer::{CallReport, Counters};
pub use types::{Counter, Entry, PutOptions, PutOutcome, Value};
pub use watch::{Event, Watch};
pub use whole_cache::Stats;

pub use crate::slot::{DEFAULT_SLOTS, slot};
