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

mod backoff;
mod builder;
mod calls;
mod error;
mod lane;
mod types;
mod watch;

use std::collections::HashMap;
use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

pub use builder::ClientBuilder;
pub use error::Error;
use lane::Lane;
use parking_lot::RwLock;
use serde::de::DeserializeOwned;
use tokio::time::Instant;
pub use types::{Entry, PutOptions, PutOutcome, Value};
pub use watch::{Event, Watch};

use crate::rpc::connect::Connection;
use crate::rpc::proto;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
pub use crate::slot::{DEFAULT_SLOTS, slot};

/// A connection to a server, or to the proxy before a sharded tier. Clones are cheap and share it.
///
/// Concurrent callers' operations travel together over the Pipeline method. When the connection
/// breaks, a call waits for it to come back until its deadline. Reads, and writes that certainly
/// were not applied, are sent again; any other write fails with [`Error::OutcomeUnknown`].
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    connection: Connection,
    slots: Option<NonZeroU32>,
    /// One for each slot in use, or a single one without slots.
    lanes: RwLock<HashMap<Option<u32>, Arc<Lane>, foldhash::fast::RandomState>>,
}

impl Client {
    /// Connects with the default settings to `host:port` or an `http://` or `https://` URL.
    ///
    /// # Errors
    /// If the address cannot be used, or the server cannot be reached.
    pub async fn connect(address: impl Into<String>) -> Result<Self, Error> {
        Self::builder(address).connect().await
    }

    /// Starts configuring a client.
    pub fn builder(address: impl Into<String>) -> ClientBuilder {
        ClientBuilder::new(address.into())
    }

    /// A handle to the same connection whose calls have another deadline.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout }
    }

    /// Reads a key and makes it the most recently used. `None` is a miss.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn get(&self, key: impl Into<String>) -> Result<Option<Entry>, Error> {
        self.read(key.into(), false).await
    }

    /// As [`get`](Self::get), for a value that was stored with [`Value::json`].
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn get_json<T: DeserializeOwned>(
        &self,
        key: impl Into<String>,
    ) -> Result<Option<T>, Error> {
        self.get(key).await?.map(|entry| entry.value.parse_json()).transpose()
    }

    /// Reads a key without promoting it or counting a hit or a miss.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn peek(&self, key: impl Into<String>) -> Result<Option<Entry>, Error> {
        self.read(key.into(), true).await
    }

    /// Whether a key is present, without promoting it or counting.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn contains(&self, key: impl Into<String>) -> Result<bool, Error> {
        let key = key.into();
        match self
            .call(self.slot_of(&key), Operation::Contains(proto::ContainsRequest { key }))
            .await?
        {
            Reply::Contains(reply) => Ok(reply.found),
            _ => Err(unexpected_reply()),
        }
    }

    /// Stores a value, with the server's default TTL if it has one.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn put(&self, key: impl Into<String>, value: impl Into<Value>) -> Result<(), Error> {
        self.put_with(key, value, PutOptions::default()).await.map(drop)
    }

    /// Stores a value with a TTL or on a condition.
    ///
    /// # Errors
    /// See [`Error`]. An unmet condition is not an error.
    pub async fn put_with(
        &self,
        key: impl Into<String>,
        value: impl Into<Value>,
        options: PutOptions,
    ) -> Result<PutOutcome, Error> {
        let request = options.into_request(key.into(), value.into());
        match self.call(self.slot_of(&request.key), Operation::Put(request)).await? {
            Reply::Put(reply) => Ok(PutOutcome::from_proto(reply)),
            _ => Err(unexpected_reply()),
        }
    }

    /// Removes a key, and returns whether it was there.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn remove(&self, key: impl Into<String>) -> Result<bool, Error> {
        self.remove_on(key.into(), None).await
    }

    /// Removes a key only if it holds these bytes, and returns whether it did.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn remove_if_equal(
        &self,
        key: impl Into<String>,
        expected: impl AsRef<[u8]>,
    ) -> Result<bool, Error> {
        self.remove_on(key.into(), Some(proto::Condition { kind: Some(types::equals(expected)) }))
            .await
    }

    async fn read(&self, key: String, peek: bool) -> Result<Option<Entry>, Error> {
        let request = proto::GetRequest { key, peek, as_text: false };
        match self.call(self.slot_of(&request.key), Operation::Get(request)).await? {
            Reply::Get(reply) => Ok(reply.entry.map(Entry::from_proto)),
            _ => Err(unexpected_reply()),
        }
    }

    async fn remove_on(
        &self,
        key: String,
        condition: Option<proto::Condition>,
    ) -> Result<bool, Error> {
        let request = proto::RemoveRequest { key, condition, ..Default::default() };
        match self.call(self.slot_of(&request.key), Operation::Remove(request)).await? {
            Reply::Remove(reply) => Ok(reply.removed),
            _ => Err(unexpected_reply()),
        }
    }

    async fn call(&self, slot: Option<u32>, operation: Operation) -> Result<Reply, Error> {
        let lanes = &self.shared.lanes;
        let known = lanes.read().get(&slot).cloned();
        let lane = known.unwrap_or_else(|| {
            lanes.write().entry(slot).or_insert_with(|| Arc::new(Lane::new(slot))).clone()
        });
        lane.call(&self.shared.connection, operation, self.deadline()).await
    }

    fn slot_of(&self, key: &str) -> Option<u32> {
        self.shared.slots.map(|slots| slot(key, slots))
    }

    fn deadline(&self) -> Instant {
        /// As good as none, and cannot overflow.
        const YEAR: Duration = Duration::from_secs(365 * 24 * 3600);
        Instant::now() + self.timeout.min(YEAR)
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}

fn unexpected_reply() -> Error {
    Error::OutcomeUnknown("the server's reply does not match the request".into())
}
