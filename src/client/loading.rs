//! Loading a missing key once, across all the processes that share the cache.

use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};

use super::error::Error;
use super::handle::Client;
use super::leases::{GetOptions, GetOutcome};
use super::types::{Entry, PutOptions, Value};

/// A loader that hangs must not keep its key out of the cache for good.
const LONGEST_RENEWAL: Duration = Duration::from_secs(300);
/// The time-out for loads once the server has been down for longer than the client's time-out.
const TIMEOUT_WHILE_DOWN: Duration = Duration::from_millis(50);

/// The settings of [`Client::get_or_load`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct LoadOptions {
    ttl: Option<Duration>,
    refresh_before: Duration,
    lease: Duration,
    wait: Duration,
}

impl Default for LoadOptions {
    fn default() -> Self {
        let (lease, wait) = (Duration::from_secs(10), Duration::from_secs(30));
        Self { ttl: None, refresh_before: Duration::ZERO, lease, wait }
    }
}

impl LoadOptions {
    /// Expire the loaded value after `ttl`, whatever the server's default.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }

    /// Once the entry has less than `time` left, one caller loads it again while the rest still hit.
    pub fn refresh_before(self, time: Duration) -> Self {
        Self { refresh_before: time, ..self }
    }

    /// How long others are held up if this process dies during the load. The default is 10 seconds.
    /// The lease is renewed while the loader runs, for up to five minutes.
    pub fn lease(self, time: Duration) -> Self {
        Self { lease: time, ..self }
    }

    /// How long to wait for another caller's load, before loading without storing. The default is
    /// 30 seconds.
    pub fn wait(self, time: Duration) -> Self {
        Self { wait: time, ..self }
    }
}

/// What [`Client::look_up`] found.
#[derive(Debug)]
#[non_exhaustive]
pub enum Lookup {
    /// The key was cached, or another caller has just loaded it.
    Hit(Entry),
    /// It is for this caller to load.
    Load(Fill),
}

/// A load that has yet to be stored. Dropping it lets another caller load.
#[derive(Debug)]
#[must_use]
pub struct Fill {
    client: Client,
    key: String,
    /// `None` if the value must not be stored.
    put: Option<PutOptions>,
    lease: Option<Lease>,
    cached: Option<Entry>,
    error: Option<Error>,
}

#[derive(Debug)]
struct Lease {
    token: u64,
    /// Sending on this stops the task that renews the lease. Dropping it also releases the lease.
    ended: oneshot::Sender<()>,
}

impl Client {
    /// Returns the key's value, and runs `loader` if it is missing. Of all the callers that miss it,
    /// in any process, one loads and the others wait for that value.
    ///
    /// A value is not stored if the key was put or removed during its load. If the cache is
    /// unreachable or overloaded, `loader` runs and its value is returned unstored. If `loader` fails
    /// in a [refresh](LoadOptions::refresh_before), the value that is still cached is returned.
    ///
    /// ```no_run
    /// # use warmcache::client::{Client, Error, LoadOptions};
    /// # async fn example(client: Client) -> Result<(), Error> {
    /// let options = LoadOptions::default().ttl(std::time::Duration::from_secs(60));
    /// let page = client.get_or_load("page", options, || async { Ok::<_, Error>("<html>") }).await?;
    /// # Ok(())
    /// # }
    /// ```
    ///
    /// # Errors
    /// The loader's own, or the cache's if it rejects the key, the options or the token.
    pub async fn get_or_load<V: Into<Value>, E: From<Error>, F: Future<Output = Result<V, E>>>(
        &self,
        key: impl Into<String>,
        options: LoadOptions,
        loader: impl FnOnce() -> F,
    ) -> Result<Value, E> {
        let fill = match self.look_up(key, options).await? {
            Lookup::Hit(entry) => return Ok(entry.value),
            Lookup::Load(fill) => fill,
        };
        match loader().await.map(Into::<Value>::into) {
            Ok(value) => {
                let _ = fill.store(value.clone()).await;
                Ok(value)
            }
            Err(error) => fill.abandon().await.map(|cached| cached.value).ok_or(error),
        }
    }

    /// As [`get_or_load`](Self::get_or_load), with the value as JSON.
    ///
    /// # Errors
    /// Also if the cached value is not the JSON of a `T`.
    pub async fn get_or_load_json<T, E, F>(
        &self,
        key: impl Into<String>,
        options: LoadOptions,
        loader: impl FnOnce() -> F,
    ) -> Result<T, E>
    where
        T: Serialize + DeserializeOwned,
        E: From<Error>,
        F: Future<Output = Result<T, E>>,
    {
        let loader = || async { Ok::<_, E>(Value::json(&loader().await?)?) };
        Ok(self.get_or_load(key, options, loader).await?.parse_json()?)
    }

    /// The first half of [`get_or_load`](Self::get_or_load), for a loader that is not a future, or a
    /// caller that wants to see the cache's errors.
    ///
    /// # Errors
    /// If the cache rejects the key, the options or the token.
    pub async fn look_up(
        &self,
        key: impl Into<String>,
        options: LoadOptions,
    ) -> Result<Lookup, Error> {
        if options.ttl == Some(Duration::ZERO) {
            return Err(Error::invalid("ttl: must be a time above zero"));
        }
        let LoadOptions { ttl, refresh_before, lease, wait } = options;
        let (key, get) =
            (key.into(), GetOptions::default().lease(lease).refresh_before(refresh_before));
        let (found, error) = match self.impatient(&key).get_with(&key, get.wait(wait)).await {
            Ok(GetOutcome { entry: Some(entry), lease_token: None, .. }) => {
                return Ok(Lookup::Hit(entry));
            }
            Ok(found) => (Some(found), None),
            Err(error @ Error::Rejected { .. }) if !error.is_overload() => return Err(error),
            Err(error) => (None, Some(error)),
        };
        let mut fill =
            Fill { client: self.clone(), key, put: None, lease: None, cached: None, error };
        if let Some(GetOutcome { entry, lease_token, loading: false }) = found {
            let put = ttl.map_or_else(PutOptions::default, |ttl| PutOptions::default().ttl(ttl));
            fill.put = Some(match lease_token {
                Some(token) => put.if_lease(token),
                // A server of the first release grants no leases.
                None => put.if_absent(),
            });
            fill.lease = lease_token.map(|token| self.keep_lease(fill.key.clone(), token, lease));
            fill.cached = entry;
        }
        Ok(Lookup::Load(fill))
    }

    /// A client whose time-out shrinks as an outage lasts, so that loads do not each wait in full.
    fn impatient(&self, key: &str) -> Self {
        let left = self.timeout().saturating_sub(self.pipeline(self.slot_of(key)).down_for());
        self.with_timeout(left.max(TIMEOUT_WHILE_DOWN).min(self.timeout()))
    }

    fn keep_lease(&self, key: String, token: u64, time: Duration) -> Lease {
        let (client, (ended, has_ended)) = (self.clone(), oneshot::channel());
        tokio::spawn(async move {
            let renewing = timeout(LONGEST_RENEWAL, async {
                sleep(time / 3).await;
                while client.renew_lease(&key, token, time).await != Ok(false) {
                    sleep(time / 3).await;
                }
            });
            let renewing = async {
                let _ = renewing.await;
                std::future::pending().await
            };
            let was_dropped = tokio::select! {
                ended = has_ended => ended.is_err(),
                never = renewing => never,
            };
            if was_dropped {
                let _ = client.release_lease(&key, token).await;
            }
        });
        Lease { token, ended }
    }
}

impl Fill {
    /// Why the cache could not be asked, if it could not. Nothing will be stored then.
    pub fn error(&self) -> Option<&Error> {
        self.error.as_ref()
    }

    /// Stores the loaded value unless the key has been written meanwhile. Returns whether it did.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn store(self, value: impl Into<Value>) -> Result<bool, Error> {
        let Some(put) = self.put else { return Ok(false) };
        let outcome = self.client.impatient(&self.key).put_with(self.key, value, put).await?;
        if let Some(lease) = self.lease {
            let _ = lease.ended.send(());
        }
        Ok(outcome.stored)
    }

    /// Lets another caller load. In a refresh, returns the entry that is still cached.
    pub async fn abandon(self) -> Option<Entry> {
        if let Some(lease) = self.lease {
            // If this fails, the lease ends by itself.
            let _ = self.client.impatient(&self.key).release_lease(self.key, lease.token).await;
            let _ = lease.ended.send(());
        }
        self.cached
    }
}
