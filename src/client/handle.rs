//! [`Client`], and its calls on one key.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use serde::de::DeserializeOwned;
use tokio::sync::Semaphore;

use super::error::{Error, unexpected_reply};
use super::lanes::Lanes;
use super::observer::{Counters, Observer};
use super::pipeline::Pipeline;
use super::types::{self, Entry, PutOptions, PutOutcome, Value};
use super::waiters::Waiters;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::{MAX_TIMEOUT, proto};

/// The most gets that may wait on the server at once. Each takes a stream, and proxies limit those.
const MAX_WAITING_GETS: usize = 256;

/// A connection to a server, a cluster, or the proxy before a sharded tier. Clones are cheap and
/// share it.
///
/// Concurrent callers' operations travel together over the Pipeline method. When the connection
/// breaks, a call waits for it to come back until its deadline. Reads, and writes that certainly
/// were not applied, are sent again; any other write fails with [`Error::OutcomeUnknown`].
/// Once a node has been down for longer than a call's deadline, that call fails at once.
#[derive(Clone)]
pub struct Client {
    shared: Arc<Shared>,
    timeout: Duration,
}

struct Shared {
    lanes: Arc<Lanes>,
    waiting_gets: Semaphore,
    waiters: Waiters,
    observer: Observer,
}

impl Client {
    pub(super) fn new(lanes: Arc<Lanes>, timeout: Duration, observer: Observer) -> Self {
        Self {
            shared: Arc::new(Shared {
                lanes,
                waiting_gets: Semaphore::new(MAX_WAITING_GETS),
                waiters: Waiters::default(),
                observer,
            }),
            timeout: timeout.min(MAX_TIMEOUT),
        }
    }

    /// Totals of the calls that this client and its clones have made.
    pub fn counters(&self) -> Counters {
        self.observer().counters()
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
        let request = proto::ContainsRequest { key: key.into() };
        let call = self.observer().begin("contains", Some(&request.key));
        let found = match self.call(self.lane(&request.key), Operation::Contains(request)).await {
            Ok(Reply::Contains(reply)) => Ok(reply.found),
            other => Err(error_in(other)),
        };
        self.observer().end(call, found)
    }

    /// Stores a value, with the cache's default TTL if it has one.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn put(&self, key: impl Into<String>, value: impl Into<Value>) -> Result<(), Error> {
        self.put_with(key, value, PutOptions::default()).await.map(drop)
    }

    /// Stores a value with a TTL, with tags or on a condition.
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
        let call = self.observer().begin("put", Some(&request.key));
        self.observer().end(call, self.put_now(request).await)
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
        let mut call = self.observer().begin(if peek { "peek" } else { "get" }, Some(&key));
        let reply = self.get_now(proto::GetRequest { key, peek, ..Default::default() }).await;
        if let Some(reply) = reply.as_ref().ok().filter(|_| !peek) {
            call.note_read(reply.found);
        }
        self.observer().end(call, reply.map(|reply| reply.entry.map(Entry::from_proto)))
    }

    pub(super) async fn put_now(&self, request: proto::PutRequest) -> Result<PutOutcome, Error> {
        match self.call(self.lane(&request.key), Operation::Put(request)).await? {
            Reply::Put(reply) => Ok(PutOutcome::from_proto(reply)),
            _ => Err(unexpected_reply()),
        }
    }

    /// Over the pipeline, where a get cannot wait.
    pub(super) async fn get_now(
        &self,
        request: proto::GetRequest,
    ) -> Result<proto::GetResponse, Error> {
        match self.call(self.lane(&request.key), Operation::Get(request)).await? {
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
        let call = self.observer().begin("remove", Some(&request.key));
        let removed = match self.call(self.lane(&request.key), Operation::Remove(request)).await {
            Ok(Reply::Remove(reply)) => Ok(reply.removed),
            other => Err(error_in(other)),
        };
        self.observer().end(call, removed)
    }

    pub(super) async fn call(
        &self,
        pipeline: Arc<Pipeline>,
        operation: Operation,
    ) -> Result<Reply, Error> {
        pipeline.call(operation, self.timeout).await
    }

    #[inline]
    pub(super) fn lane(&self, key: &str) -> Arc<Pipeline> {
        self.shared.lanes.of_key(key)
    }

    pub(super) fn lanes(&self) -> &Lanes {
        &self.shared.lanes
    }

    pub(super) fn observer(&self) -> &Observer {
        &self.shared.observer
    }

    pub(super) fn waiters(&self) -> &Waiters {
        &self.shared.waiters
    }

    pub(super) fn waiting_gets(&self) -> &Semaphore {
        &self.shared.waiting_gets
    }

    pub(super) fn timeout(&self) -> Duration {
        self.timeout
    }
}

/// For a result that is not the reply that was asked for.
fn error_in(result: Result<Reply, Error>) -> Error {
    result.err().unwrap_or_else(unexpected_reply)
}

impl fmt::Debug for Client {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.debug_struct("Client").field("timeout", &self.timeout).finish_non_exhaustive()
    }
}
