//! Renewing and releasing a lease.

use std::sync::Arc;
use std::time::Duration;

use tokio::runtime::Handle;
use tokio::task::AbortHandle;
use tokio::time::{Instant, sleep, timeout};

use super::error::{Error, unexpected_reply};
use super::handle::Client;
use super::mutex::Mutex;
use crate::rpc::proto::pipeline_request::Operation;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::{duration_to_proto, proto};

/// A loader that hangs must not keep its key out of the cache for good.
const LONGEST_RENEWAL: Duration = Duration::from_secs(300);

/// A lease that has been granted. Dropping it releases it, in the background.
#[derive(Debug)]
pub(super) struct Lease {
    client: Client,
    key: String,
    pub token: u64,
    /// It may be dropped on a thread that has none. `None` once there is nothing to release.
    runtime: Option<Handle>,
    renewing: Option<Renewing>,
}

#[derive(Debug)]
struct Renewing {
    task: AbortHandle,
    /// When it runs out. `None` if something else has ended it.
    ends: Arc<Mutex<Option<Instant>>>,
}

impl Lease {
    pub fn new(client: &Client, key: &str, token: u64) -> Self {
        let (client, runtime) = (client.clone(), Some(Handle::current()));
        Self { client, key: key.into(), token, runtime, renewing: None }
    }

    /// Renews it for `time`, again and again, until it is dropped.
    pub fn renewed(mut self, time: Duration) -> Self {
        let (client, key, token) = (self.client.clone(), self.key.clone(), self.token);
        let ends = Arc::new(Mutex::new(Instant::now().checked_add(time)));
        let known_end = ends.clone();
        let task = tokio::spawn(timeout(LONGEST_RENEWAL, async move {
            loop {
                sleep(time / 3).await;
                let sent_at = Instant::now();
                match client.renew(&key, token, Some(duration_to_proto(time))).await {
                    Ok(true) => *known_end.lock() = sent_at.checked_add(time),
                    Ok(false) => break known_end.lock().take_if(|end| sent_at < *end),
                    Err(_) => {}
                }
            }
        }));
        self.renewing = Some(Renewing { task: task.abort_handle(), ends });
        self
    }

    /// Whether its time ran out before it could be renewed.
    pub fn has_lapsed(&self) -> bool {
        let end = self.renewing.as_ref().and_then(|renewing| *renewing.ends.lock());
        end.is_some_and(|end| end <= Instant::now())
    }

    /// Leaves it as it is: a put has ended it, or the caller takes the token.
    pub fn keep(mut self) {
        self.runtime = None;
    }

    /// If that fails, it ends by itself.
    pub async fn release(self) {
        let _ = self.client.release(&self.key, self.token).await;
        self.keep();
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        if let Some(renewing) = &self.renewing {
            renewing.task.abort();
        }
        if let Some(runtime) = &self.runtime {
            let (client, key, token) = (self.client.clone(), self.key.clone(), self.token);
            runtime.spawn(async move { client.release(&key, token).await });
        }
    }
}

impl Client {
    /// Makes a lease last for `time` from now. Returns whether it still stood.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn renew_lease(
        &self,
        key: impl Into<String>,
        token: u64,
        time: Duration,
    ) -> Result<bool, Error> {
        let key = key.into();
        let call = self.observer().begin("renew_lease", Some(&key));
        self.observer().end(call, self.renew(&key, token, Some(duration_to_proto(time))).await)
    }

    /// Gives a lease up, so that a waiting caller gets one. Returns whether it still stood.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn release_lease(&self, key: impl Into<String>, token: u64) -> Result<bool, Error> {
        let key = key.into();
        let call = self.observer().begin("release_lease", Some(&key));
        self.observer().end(call, self.release(&key, token).await)
    }

    pub(super) async fn renew(
        &self,
        key: &str,
        lease_token: u64,
        lease: Option<prost_types::Duration>,
    ) -> Result<bool, Error> {
        let request = proto::RenewLeaseRequest { key: key.into(), lease_token, lease };
        match self.call(self.lane(key), Operation::RenewLease(request)).await? {
            Reply::RenewLease(reply) => Ok(reply.renewed),
            _ => Err(unexpected_reply()),
        }
    }

    async fn release(&self, key: &str, lease_token: u64) -> Result<bool, Error> {
        let request = proto::ReleaseLeaseRequest { key: key.into(), lease_token };
        match self.call(self.lane(key), Operation::ReleaseLease(request)).await? {
            Reply::ReleaseLease(reply) => Ok(reply.released),
            _ => Err(unexpected_reply()),
        }
    }
}
