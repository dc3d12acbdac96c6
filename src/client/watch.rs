//! Following the values that leave a node.

use tokio::time::Instant;
use tonic::Streaming;

use super::error::{Error, Failure};
use super::handle::Client;
use super::routing::Patience;
use super::types::Value;
use crate::cache::RemovalCause;
use crate::rpc::features::Features;
use crate::rpc::proto;

/// A stream of removals, from [`Client::watch`].
#[derive(Debug)]
pub struct Watch {
    messages: Streaming<proto::WatchResponse>,
    /// A removal that came together with a count of missed ones.
    next: Option<Event>,
}

/// One item of a [`Watch`].
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event {
    /// A value left the cache.
    #[non_exhaustive]
    Removal {
        /// Its key.
        key: String,
        /// The value, if values were asked for.
        value: Option<Value>,
        /// Why it left.
        cause: RemovalCause,
    },
    /// This many removals were missed here, because the watch was read too slowly.
    Missed(u64),
}

impl Client {
    /// Follows removals of keys under `prefix`, from the moment this returns. In a sharded tier,
    /// connect to each node: a proxy cannot merge their events.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn watch(
        &self,
        prefix: impl Into<String>,
        include_values: bool,
    ) -> Result<Watch, Error> {
        let request = proto::WatchRequest { prefix: prefix.into(), include_values, as_text: false };
        let call = self.observer().begin("watch", None);
        self.observer().end(call, self.open_watch(request).await)
    }

    async fn open_watch(&self, request: proto::WatchRequest) -> Result<Watch, Error> {
        let pipeline = self.lanes().of_slot(None);
        let route = pipeline.route.clone();
        let now = Instant::now();
        let mut patience = Patience::new(&route, now, self.timeout(), now);
        patience.check().await?;
        pipeline.require(Features::NONE, &mut patience).await?;
        let opening = async {
            loop {
                let connection = route.link().current();
                let mut cache = connection.cache();
                tokio::select! {
                    biased;
                    opened = cache.watch(connection.request(request.clone(), None)) => break opened,
                    () = route.link().replaces(&connection) => {}
                }
            }
        };
        match patience.wait(opening).await {
            Some(Ok(response)) => Ok(Watch { messages: response.into_inner(), next: None }),
            Some(Err(status)) => Err(Failure::of(&status).into_error(false)),
            None => Err(Error::Unavailable(route.cause())),
        }
    }
}

impl Watch {
    /// Waits for the next event.
    ///
    /// # Errors
    /// Once the stream has ended. It is not reopened, since removals in the gap would go unseen.
    pub async fn next(&mut self) -> Result<Event, Error> {
        loop {
            if let Some(event) = self.next.take() {
                return Ok(event);
            }
            let message = self.messages.message().await;
            let message = message.map_err(|status| Failure::of(&status).into_error(false))?;
            let message =
                message.ok_or_else(|| Error::Unavailable("the watch has ended".into()))?;
            let cause = match message.cause() {
                proto::RemovalCause::Evicted => RemovalCause::Evicted,
                proto::RemovalCause::Expired => RemovalCause::Expired,
                proto::RemovalCause::Replaced => RemovalCause::Replaced,
                proto::RemovalCause::Cleared => RemovalCause::Cleared,
                // A cause that a later server adds is still a removal.
                proto::RemovalCause::Removed | proto::RemovalCause::Unspecified => {
                    RemovalCause::Removed
                }
            };
            self.next = message.entry.map(|entry| Event::Removal {
                key: entry.key,
                value: entry.payload.map(Value::from_payload),
                cause,
            });
            if message.dropped > 0 {
                return Ok(Event::Missed(message.dropped));
            }
        }
    }
}
