//! The second half of a load: storing its value, or giving it up.

use std::time::Duration;

use tokio::time::Instant;

use super::error::Error;
use super::handle::Client;
use super::leases::Lease;
use super::observer::Observation;
use super::tags;
use super::types::{Entry, PutOptions, Value};
use super::waiters::News;
use crate::rpc::duration_to_proto;
use crate::rpc::features::Features;

/// A load that has yet to be stored. Dropping it lets another caller load.
#[derive(Debug)]
#[must_use]
pub struct Fill(pub(super) Box<Load>);

#[derive(Debug)]
pub(super) struct Load {
    pub client: Client,
    pub key: String,
    /// `None` if the value must not be stored.
    pub put: Option<PutOptions>,
    pub has_tags: bool,
    pub lease: Option<Lease>,
    pub lease_time: Duration,
    pub cached: Option<Entry>,
    pub error: Option<Error>,
    pub call: Observation,
    pub started: Instant,
}

impl Fill {
    /// Why the cache could not be asked, if it could not. Nothing will be stored then.
    pub fn error(&self) -> Option<&Error> {
        self.0.error.as_ref()
    }

    /// Gives the value these [tags](PutOptions::tags). It is not stored if one of them has been
    /// invalidated since the look-up, even before this is called.
    ///
    /// # Errors
    /// If they are beyond the limits, or the server is too old for tags.
    pub fn set_tags(
        &mut self,
        tags: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<(), Error> {
        let (load, tags): (_, Vec<_>) = (&mut self.0, tags.into_iter().map(Into::into).collect());
        tags::check(&tags)?;
        load.has_tags = !tags.is_empty();
        load.put = load.put.take().map(|put| put.tags(tags));
        load.check_server()
    }

    /// Stores the loaded value unless the key has been written meanwhile. Returns whether it did.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn store(self, value: impl Into<Value>) -> Result<bool, Error> {
        let mut load = self.0;
        load.call.note_load(load.started.elapsed());
        let stored = load.store(value.into()).await;
        load.client.observer().end(load.call, stored)
    }

    /// Lets another caller load. In a refresh, returns the entry that is still cached.
    pub async fn abandon(self) -> Option<Entry> {
        let Load { client, lease, cached, mut call, started, .. } = *self.0;
        call.note_load(started.elapsed());
        if let Some(lease) = lease {
            lease.release().await;
        }
        client.observer().finish(call);
        cached
    }

    /// As [`abandon`](Self::abandon), and gives `cause` to this client's waiting callers that
    /// [share failures](super::LoadOptions::share_failure).
    pub async fn fail(
        self,
        cause: impl Into<Box<dyn std::error::Error + Send + Sync>>,
    ) -> Option<Entry> {
        // Without the lease, it is not this load that they wait for.
        if self.0.lease.is_some() {
            self.0.client.waiters().tell(&self.0.key, News::Failed(cause.into().into()));
        }
        self.abandon().await
    }
}

impl Load {
    /// Or the loader would run at every call, with its value never stored and no word of that.
    pub(super) fn check_server(&self) -> Result<(), Error> {
        let known = self.client.lane(&self.key).features();
        let Some((put, known)) = self.put.clone().zip(known) else { return Ok(()) };
        known
            .check(Features::for_put(&put.into_request(String::new(), Value::NULL)))
            .map_err(Error::Config)
    }

    async fn store(&mut self, value: Value) -> Result<bool, Error> {
        let Some(put) = self.put.take() else { return Ok(false) };
        let outcome = self.client.put_now(put.into_request(self.key.clone(), value.clone())).await;
        match (self.lease.take(), &outcome) {
            (Some(lease), Ok(outcome)) => {
                if !outcome.stored && lease.has_lapsed() {
                    tracing::warn!(
                        "a loaded value was not cached, since its lease of {:?} ran out; if the \
                         loader blocks the runtime or takes over five minutes, set a longer lease",
                        self.lease_time
                    );
                }
                lease.keep();
            }
            (Some(lease), Err(Error::Rejected { .. })) => {
                self.share(value, &lease).await;
                lease.release().await;
            }
            _ => {}
        }
        Ok(outcome?.stored)
    }

    /// Spares the callers that wait here from loading, one after another, what cannot be stored.
    async fn share(&self, value: Value, lease: &Lease) {
        let (waiters, valid_at) = (self.client.waiters(), Instant::now());
        let time = Some(duration_to_proto(self.lease_time));
        // The renewal shows that the key has not been invalidated, but says nothing of tags.
        if !self.has_tags
            && waiters.has_any(&self.key)
            && self.client.renew(&self.key, lease.token, time).await == Ok(true)
        {
            waiters.tell(&self.key, News::Loaded { value, valid_at });
        }
    }
}
