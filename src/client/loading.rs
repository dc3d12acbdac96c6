//! Loading a missing key once, across all the processes that share the cache.

use std::sync::Arc;
use std::time::Duration;

use serde::Serialize;
use serde::de::DeserializeOwned;
use tokio::time::Instant;
use tracing::Instrument;

use super::error::Error;
use super::fill::{Fill, Load};
use super::get_with::{GetOptions, GetOutcome};
use super::handle::Client;
use super::leases::Lease;
use super::types::{Entry, Lifetime, PutOptions, Value};
use super::waiting::{Sharing, Waited};
use crate::rpc::MAX_TIMEOUT;

tokio::task_local! {
    /// The address, the cache and the key of each load that the running code is part of.
    static LOADING: Vec<[String; 3]>;
}

/// The settings of [`Client::get_or_load`].
#[derive(Clone, Copy, Debug)]
#[must_use]
pub struct LoadOptions {
    lifetime: Lifetime,
    refresh_before: Duration,
    lease: Duration,
    wait: Duration,
    shares_failure: bool,
}

impl Default for LoadOptions {
    fn default() -> Self {
        let (lease, wait) = (Duration::from_secs(10), Duration::from_secs(30));
        Self {
            lifetime: Lifetime::OfCache,
            refresh_before: Duration::ZERO,
            lease,
            wait,
            shares_failure: false,
        }
    }
}

impl LoadOptions {
    /// Expire the loaded value after `ttl`, whatever the cache's default.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { lifetime: Lifetime::For(ttl), ..self }
    }

    /// Never expire the loaded value, whatever the cache's default.
    pub fn no_expiry(self) -> Self {
        Self { lifetime: Lifetime::Never, ..self }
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
        Self { wait: time.min(MAX_TIMEOUT), ..self }
    }

    /// If this caller waits for a load by the same client and that fails, return
    /// [`Error::LoadFailed`]. Without this, the waiting callers run their loaders one after another.
    pub fn share_failure(self) -> Self {
        Self { shares_failure: true, ..self }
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
    /// With [`LoadOptions::share_failure`]: what another caller gave to [`Fill::fail`].
    Failed(Arc<dyn std::error::Error + Send + Sync>),
}

impl Client {
    /// Returns the key's value, and runs `loader` if it is missing. Of all the callers that miss it,
    /// in any process, one loads and the others wait for that value.
    ///
    /// A value is not stored if the key was put or removed during its load. If the cache is
    /// unreachable or overloaded, `loader` runs and its value is returned unstored. If `loader` fails
    /// in a [refresh](LoadOptions::refresh_before), the value that is still cached is returned.
    /// A loader that asks for its own key does not wait for itself: the inner call loads too.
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
        self.load(key.into(), Vec::new(), options, loader).await
    }

    /// As [`get_or_load`](Self::get_or_load), and stores the value with `tags`. It is not stored if
    /// one of them was invalidated during its load. For tags that only the value tells, use
    /// [`look_up`](Self::look_up) and [`Fill::set_tags`].
    ///
    /// # Errors
    /// Also if the tags cannot be used.
    pub fn get_or_load_tagged<V: Into<Value>, E: From<Error>, F: Future<Output = Result<V, E>>>(
        &self,
        key: impl Into<String>,
        tags: impl IntoIterator<Item = impl Into<String>>,
        options: LoadOptions,
        loader: impl FnOnce() -> F,
    ) -> impl Future<Output = Result<Value, E>> {
        self.load(key.into(), tags.into_iter().map(Into::into).collect(), options, loader)
    }

    async fn load<V: Into<Value>, E: From<Error>, F: Future<Output = Result<V, E>>>(
        &self,
        key: String,
        tags: Vec<String>,
        options: LoadOptions,
        loader: impl FnOnce() -> F,
    ) -> Result<Value, E> {
        let mut fill = match self.look_up(key, options).await? {
            Lookup::Hit(entry) => return Ok(entry.value),
            Lookup::Load(fill) => fill,
            Lookup::Failed(_) => return Err(Error::LoadFailed.into()),
        };
        fill.set_tags(tags)?;
        let mut loading = LOADING.try_with(Vec::clone).unwrap_or_default();
        loading.push(self.place_of(&fill.0.key).map(Into::into));
        let load = async { loader().await.map(Into::<Value>::into) };
        match LOADING.scope(loading, load).instrument(fill.0.call.span.clone()).await {
            Ok(value) => {
                let _ = fill.store(value.clone()).await;
                Ok(value)
            }
            Err(error) => fill.fail(Error::LoadFailed).await.map(|it| it.value).ok_or(error),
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
        if options.lifetime == Lifetime::For(Duration::ZERO) {
            return Err(Error::invalid("ttl: must be a time above zero"));
        }
        let (key, LoadOptions { lifetime, refresh_before, lease, wait, shares_failure }) =
            (key.into(), options);
        let mut call = self.observer().begin("get_or_load", Some(&key));
        let get = GetOptions::default().lease(lease).refresh_before(refresh_before);
        let wait = if self.is_inside_load_of(&key) { Duration::ZERO } else { wait };
        let sharing = if shares_failure { Sharing::ValuesAndFailures } else { Sharing::Values };
        let (found, error) =
            match self.get_waiting(get.into_request(key.clone()), wait, sharing).await {
                Ok(Waited::Replied(reply)) => {
                    call.note_read(reply.found);
                    (Some(GetOutcome::from_proto(reply)), None)
                }
                Ok(Waited::Loaded(value)) => {
                    call.note_read(false);
                    return self.observer().end(call, Ok(Lookup::Hit(Entry { value, ttl: None })));
                }
                Ok(Waited::Failed(cause)) => {
                    call.note_read(false);
                    return self.observer().end(call, Ok(Lookup::Failed(cause)));
                }
                Err(error) if error.is_passing() => {
                    call.note_error(&error);
                    (None, Some(error))
                }
                Err(error) => return self.observer().end(call, Err(error)),
            };
        let (cached, token, may_store) = match found {
            Some(GetOutcome { entry: Some(entry), lease_token: None, .. }) => {
                return self.observer().end(call, Ok(Lookup::Hit(entry)));
            }
            Some(GetOutcome { entry, lease_token, loading }) => (entry, lease_token, !loading),
            None => (None, None, false),
        };
        let fill = Fill(Box::new(Load {
            client: self.clone(),
            put: may_store.then(|| put_options(lifetime, token)),
            has_tags: false,
            lease: token.map(|token| Lease::new(self, &key, token).renewed(lease)),
            lease_time: lease,
            key,
            cached,
            error,
            call,
            started: Instant::now(),
        }));
        match fill.0.check_server() {
            Ok(()) => Ok(Lookup::Load(fill)),
            Err(error) => self.observer().end(fill.0.call, Err(error)),
        }
    }

    fn place_of<'a>(&'a self, key: &'a str) -> [&'a str; 3] {
        [&self.observer().address, &self.observer().cache, key]
    }

    fn is_inside_load_of(&self, key: &str) -> bool {
        let is_it = |load: &[String; 3]| *load == self.place_of(key);
        LOADING.try_with(|loads| loads.iter().any(is_it)).unwrap_or(false)
    }
}

fn put_options(lifetime: Lifetime, lease_token: Option<u64>) -> PutOptions {
    let put = PutOptions::default().lifetime(lifetime);
    match lease_token {
        Some(token) => put.if_lease(token),
        // A server of the first release grants no leases.
        None => put.if_absent(),
    }
}
