//! [`Client`], and its calls on one key.

use std::collections::HashMap;
use std::fmt;
use std::num::NonZeroU32;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;
use tokio::time::Instant;

use super::error::{Error, unexpected_reply};
use super::mutex::Mutex;
use super::outage::Outage;
use super::pipeline::Pipeline;
use super::types::{self, Counter, Entry, PutOptions, PutOutcome, Value};
use crate::rpc::connect::Connection;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::{MAX_TIMEOUT, duration_to_proto, proto};
use crate::slot::slot;

/// The most gets that may wait on the server at once. Each takes a stream, and proxies limit those.
const MAX_WAITING_GETS: usize = 256;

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
    pipelines: Mutex<HashMap<Option<u32>, Arc<Pipeline>, foldhash::fast::RandomState>>,
    waiting_gets: Semaphore,
    outage: Arc<Outage>,
}

impl Client {
    pub(super) fn new(
        connection: Connection,
        slots: Option<NonZeroU32>,
        timeout: Duration,
    ) -> Self {
        Self {
            shared: Arc::new(Shared {
                connection,
                slots,
                pipelines: Default::default(),
                waiting_gets: Semaphore::new(MAX_WAITING_GETS),
                outage: Arc::default(),
            }),
            timeout: timeout.min(MAX_TIMEOUT),
        }
    }

    /// A handle to the same connection whose calls have another deadline.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Self {
        Self { shared: self.shared.clone(), timeout: timeout.min(MAX_TIMEOUT) }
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

    /// Adds `delta` to a counter, which is stored as decimal text. An absent key starts from 0 and
    /// lives for `ttl`, or the server's default. A present one keeps its expiry.
    ///
    /// # Errors
    /// See [`Error`]. It is rejected if the key holds anything else, or the sum would overflow.
    pub async fn increment(
        &self,
        key: impl Into<String>,
        delta: i64,
        ttl: Option<Duration>,
    ) -> Result<Counter, Error> {
        let (key, delta, ttl) = (key.into(), Some(delta), ttl.map(duration_to_proto));
        let request = proto::IncrementRequest { key, delta, ttl };
        match self.call(self.slot_of(&request.key), Operation::Increment(request)).await? {
            Reply::Increment(reply) => Ok(Counter::from_proto(reply)),
            _ => Err(unexpected_reply()),
        }
    }

    async fn read(&self, key: String, peek: bool) -> Result<Option<Entry>, Error> {
        let request = proto::GetRequest { key, peek, ..Default::default() };
        Ok(self.get_now(request).await?.entry.map(Entry::from_proto))
    }

    /// Over the pipeline, where a get cannot wait.
    pub(super) async fn get_now(
        &self,
        request: proto::GetRequest,
    ) -> Result<proto::GetResponse, Error> {
        match self.call(self.slot_of(&request.key), Operation::Get(request)).await? {
            Reply::Get(reply) => Ok(reply),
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

    pub(super) async fn call(
        &self,
        slot: Option<u32>,
        operation: Operation,
    ) -> Result<Reply, Error> {
        self.pipeline(slot).call(&self.shared.connection, operation, self.timeout).await
    }

    pub(super) fn pipeline(&self, slot: Option<u32>) -> Arc<Pipeline> {
        let mut pipelines = self.shared.pipelines.lock();
        pipelines
            .entry(slot)
            .or_insert_with(|| Arc::new(Pipeline::new(slot, self.shared.outage.clone())))
            .clone()
    }

    pub(super) fn waiting_gets(&self) -> &Semaphore {
        &self.shared.waiting_gets
    }

    pub(super) fn timeout(&self) -> Duration {
        self.timeout
    }

    pub(super) fn connection(&self) -> &Connection {
        &self.shared.connection
    }

    pub(super) fn slot_of(&self, key: &str) -> Option<u32> {
        self.shared.slots.map(|slots| slot(key, slots))
    }

    pub(super) fn deadline(&self) -> Instant {
        Instant::now() + self.timeout
    }
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
