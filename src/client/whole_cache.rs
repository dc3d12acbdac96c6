//! The calls on a whole cache. They need its own token, or an admin's.

use std::time::Duration;

use prost::Message;
use tokio::time::Instant;

use super::error::{Error, unexpected_reply};
use super::handle::Client;
use super::unary::Method;
use crate::rpc::proto;

/// The server's figures for one cache, from [`Client::stats`]. The counts start from zero at each
/// start and restore.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Stats {
    /// Entries now held.
    pub size: u64,
    /// The most entries that may be held.
    pub max_capacity: u64,
    /// The memory that the entries take.
    pub used_bytes: u64,
    /// The limit on that.
    pub max_bytes: u64,
    /// Gets that found their key, from all clients.
    pub hits: u64,
    /// Gets that did not.
    pub misses: u64,
    /// From 0 to 1.
    pub hit_rate: f64,
    /// Puts, removes, increments, TTL changes and invalidations.
    pub writes: u64,
    /// Entries removed to make room.
    pub evictions: u64,
    /// Entries whose TTL ran out.
    pub expirations: u64,
    /// The TTL of entries that are put without one.
    pub default_ttl: Option<Duration>,
}

impl Client {
    /// Removes the entries whose keys begin with `prefix`, or all for `""`. Returns how many.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn clear(&self, prefix: impl Into<String>) -> Result<u64, Error> {
        let request = proto::ClearRequest { prefix: prefix.into(), ..Default::default() };
        let replies: Vec<proto::ClearResponse> =
            self.on_cache("clear", Method::CLEAR, request).await?;
        Ok(replies.first().ok_or_else(unexpected_reply)?.removed())
    }

    /// The keys that begin with `prefix`, most recently used first within each shard. The server
    /// reads every key.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn keys(&self, prefix: impl Into<String>) -> Result<Vec<String>, Error> {
        let request = proto::ListKeysRequest { prefix: prefix.into(), ..Default::default() };
        let replies: Vec<proto::ListKeysResponse> =
            self.on_cache("keys", Method::LIST_KEYS, request).await?;
        Ok(replies.into_iter().flat_map(|reply| reply.keys).collect())
    }

    /// The server's figures for the cache. [`counters`](Self::counters) has this client's own.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn stats(&self) -> Result<Stats, Error> {
        let replies = self.on_cache("stats", Method::GET_STATS, proto::GetStatsRequest {}).await?;
        let stats: &proto::GetStatsResponse = replies.first().ok_or_else(unexpected_reply)?;
        Ok(Stats {
            size: stats.size(),
            max_capacity: stats.max_capacity(),
            used_bytes: stats.used_bytes(),
            max_bytes: stats.max_bytes(),
            hits: stats.hits(),
            misses: stats.misses(),
            hit_rate: stats.hit_rate(),
            writes: stats.writes(),
            evictions: stats.evictions(),
            expirations: stats.expirations(),
            default_ttl: stats.default_ttl.and_then(|ttl| ttl.try_into().ok()),
        })
    }

    async fn on_cache<Q: Message + Clone + 'static, R: Message + Default + 'static>(
        &self,
        operation: &'static str,
        method: Method,
        request: Q,
    ) -> Result<Vec<R>, Error> {
        let call = self.observer().begin(operation, None);
        let replies = match self.lanes().slots {
            Some(_) => Err(Error::Config(format!(
                "{operation} works on one node, and a tier's proxy does not pass it on: call each \
                 node, with a client that has no slots"
            ))),
            None => {
                self.replies(method, self.lanes().of_slot(None), Instant::now(), || request.clone())
                    .await
            }
        };
        self.observer().end(call, replies)
    }
}
