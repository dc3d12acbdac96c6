//! Adding to a counter.

use std::time::Duration;

use super::error::{Error, unexpected_reply};
use super::handle::Client;
use super::types::{Counter, Lifetime};
use crate::rpc::proto;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;

/// A TTL or a condition for [`Client::increment_with`].
#[derive(Clone, Copy, Debug, Default)]
#[must_use]
pub struct IncrementOptions {
    lifetime: Lifetime,
    if_present: bool,
}

impl IncrementOptions {
    /// A new counter expires after `ttl`, whatever the cache's default.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { lifetime: Lifetime::For(ttl), ..self }
    }

    /// A new counter never expires, whatever the cache's default.
    pub fn no_expiry(self) -> Self {
        Self { lifetime: Lifetime::Never, ..self }
    }

    /// An absent key stays absent.
    pub fn if_present(self) -> Self {
        Self { if_present: true, ..self }
    }
}

impl Client {
    /// Adds `delta` to a counter, which is stored as decimal text. An absent key starts from 0 and
    /// lives for `ttl`, or the cache's default. A present one keeps its expiry and its tags.
    ///
    /// # Errors
    /// See [`Error`]. It is rejected if the key holds anything else, or the sum would overflow.
    pub async fn increment(
        &self,
        key: impl Into<String>,
        delta: i64,
        ttl: Option<Duration>,
    ) -> Result<Counter, Error> {
        let options = ttl.into_iter().fold(IncrementOptions::default(), IncrementOptions::ttl);
        self.increment_with(key, delta, options).await?.ok_or_else(unexpected_reply)
    }

    /// As [`increment`](Self::increment). `None` if the key was absent, and had to be
    /// [present](IncrementOptions::if_present).
    ///
    /// # Errors
    /// As for `increment`.
    pub async fn increment_with(
        &self,
        key: impl Into<String>,
        delta: i64,
        options: IncrementOptions,
    ) -> Result<Option<Counter>, Error> {
        let ((ttl, no_expiry), if_present) = (options.lifetime.into_fields(), options.if_present);
        let request = proto::IncrementRequest {
            key: key.into(),
            delta: Some(delta),
            ttl,
            if_present,
            no_expiry,
        };
        let call = self.observer().begin("increment", Some(&request.key));
        let counter = match self.call(self.lane(&request.key), Operation::Increment(request)).await
        {
            Ok(Reply::Increment(reply)) => Ok(Counter::from_proto(reply)),
            other => Err(other.err().unwrap_or_else(unexpected_reply)),
        };
        self.observer().end(call, counter)
    }
}
