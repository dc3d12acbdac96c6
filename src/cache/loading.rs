//! `get_or_insert_with`, `get_or_load` and their other forms: one load shared by a key's callers.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;
use std::time::Duration;

use super::engine::{self, Leader, Role};
use super::handle::Cache;
use super::stripe::Outcome;

/// What the loader of [`Cache::get_or_load`] gives: a value, and perhaps a TTL for it.
#[derive(Clone, Debug)]
#[must_use]
pub struct Loaded<V> {
    value: V,
    ttl: Option<Duration>,
}

impl<V> Loaded<V> {
    /// A value with the cache's default TTL, if there is one.
    pub fn new(value: V) -> Self {
        Self { value, ttl: None }
    }

    /// Expire the entry after `ttl`, whatever the cache's default.
    pub fn ttl(self, ttl: Duration) -> Self {
        Self { ttl: Some(ttl), ..self }
    }
}

/// How a wait ends: with a result, or with this caller having to run its loader.
enum Turn<'a, K, V, E> {
    Done(Result<V, E>),
    Lead(Leader<'a, K, V>),
}

/// Turns another caller's outcome into a waiter's result; `None` to try again.
type Accept<V, E> = fn(Outcome<V>) -> Option<Result<V, E>>;

fn value_only<V: Clone, E>(outcome: Outcome<V>) -> Option<Result<V, E>> {
    match outcome {
        Outcome::Loaded(value) => Some(Ok(V::clone(&value))),
        Outcome::Failed(_) | Outcome::Abandoned => None,
    }
}

fn value_or_error<V: Clone, E: Send + Sync + 'static>(
    outcome: Outcome<V>,
) -> Option<Result<V, Arc<E>>> {
    match outcome {
        Outcome::Failed(error) => error.downcast().ok().map(Err),
        other => value_only(other),
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Clone + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Returns the key's value, calling `load` and storing its result on a miss.
    ///
    /// Concurrent callers of one key share one load. If it fails, panics or is cancelled, one of
    /// the waiters runs its own loader. If the key is put, removed or cleared during the load, that
    /// stands and the loaded value is not stored; nor is one too heavy to fit.
    ///
    /// `load` runs outside all locks and may use the cache, but loading its own key deadlocks.
    pub fn get_or_insert_with(&self, key: K, load: impl FnOnce() -> V) -> V {
        let Ok(value) = self.try_get_or_insert_with(key, || Ok::<_, Infallible>(load()));
        value
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a loader that can fail.
    ///
    /// # Errors
    /// The error of this caller's own loader. Nothing is stored, and each waiter tries its own loader
    /// in turn; [`get_or_load`](Self::get_or_load) shares the error instead.
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        match self.wait_for_turn(&key, value_only) {
            Turn::Done(result) => result,
            Turn::Lead(leader) => Ok(leader.commit(key, load()?, None)),
        }
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), awaiting `load` on any runtime.
    pub async fn get_or_insert_with_async(&self, key: K, load: impl Future<Output = V>) -> V {
        let load = async { Ok::<_, Infallible>(load.await) };
        let Ok(value) = self.try_get_or_insert_with_async(key, load).await;
        value
    }

    /// As [`get_or_insert_with_async`](Self::get_or_insert_with_async), for a load that can fail.
    ///
    /// # Errors
    /// The error of this caller's own load. Nothing is stored.
    pub async fn try_get_or_insert_with_async<E>(
        &self,
        key: K,
        load: impl Future<Output = Result<V, E>>,
    ) -> Result<V, E> {
        let leader = match self.await_turn(&key, value_only).await {
            Turn::Done(result) => return result,
            Turn::Lead(leader) => leader,
        };
        Ok(leader.commit(key, load.await?, None))
    }

    /// As [`get_or_insert_with`](Self::get_or_insert_with), for a loader that chooses its entry's TTL,
    /// or whose failure all its waiters should share.
    ///
    /// ```
    /// # use std::time::Duration;
    /// # use warmcache::{Cache, Loaded};
    /// let tokens = Cache::new(100);
    /// let fetch = || Ok::<_, std::io::Error>(("secret", Duration::from_secs(300)));
    /// let token = tokens.get_or_load("api", || fetch().map(|(token, ttl)| Loaded::new(token).ttl(ttl)))?;
    /// assert_eq!(token, "secret");
    /// assert!(tokens.ttl("api").is_some());
    /// # Ok::<(), Box<dyn std::error::Error>>(())
    /// ```
    ///
    /// # Errors
    /// The error of the load that this caller ran or waited for. It is not stored, so the next caller
    /// loads again. A waiter with another error type runs its own loader instead.
    pub fn get_or_load<E: Send + Sync + 'static>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<Loaded<V>, E>,
    ) -> Result<V, Arc<E>> {
        match self.wait_for_turn(&key, value_or_error) {
            Turn::Done(result) => result,
            Turn::Lead(leader) => Self::share(leader, key, load()),
        }
    }

    /// As [`get_or_load`](Self::get_or_load), awaiting `load` on any runtime.
    ///
    /// # Errors
    /// As [`get_or_load`](Self::get_or_load).
    pub async fn get_or_load_async<E: Send + Sync + 'static>(
        &self,
        key: K,
        load: impl Future<Output = Result<Loaded<V>, E>>,
    ) -> Result<V, Arc<E>> {
        let leader = match self.await_turn(&key, value_or_error).await {
            Turn::Done(result) => return result,
            Turn::Lead(leader) => leader,
        };
        Self::share(leader, key, load.await)
    }

    fn share<E: Send + Sync + 'static>(
        leader: Leader<'_, K, V>,
        key: K,
        loaded: Result<Loaded<V>, E>,
    ) -> Result<V, Arc<E>> {
        match loaded.map_err(Arc::new) {
            Ok(Loaded { value, ttl }) => Ok(leader.commit(key, value, ttl)),
            Err(error) => {
                leader.share_failure(error.clone());
                Err(error)
            }
        }
    }

    fn wait_for_turn<E>(&self, key: &K, accept: Accept<V, E>) -> Turn<'_, K, V, E> {
        if let Some(value) = self.get(key) {
            return Turn::Done(Ok(value));
        }
        loop {
            let outcome = match engine::join_load(&self.engine, self.hash(key), key) {
                Role::Hit(value) => return Turn::Done(Ok(value)),
                Role::Lead(leader) => return Turn::Lead(leader),
                Role::Wait(pending) => pending.wait(),
            };
            if let Some(result) = accept(outcome) {
                return Turn::Done(result);
            }
        }
    }

    async fn await_turn<E>(&self, key: &K, accept: Accept<V, E>) -> Turn<'_, K, V, E> {
        if let Some(value) = self.get(key) {
            return Turn::Done(Ok(value));
        }
        loop {
            let outcome = match engine::join_load(&self.engine, self.hash(key), key) {
                Role::Hit(value) => return Turn::Done(Ok(value)),
                Role::Lead(leader) => return Turn::Lead(leader),
                Role::Wait(pending) => pending.wait_async().await,
            };
            if let Some(result) = accept(outcome) {
                return Turn::Done(result);
            }
        }
    }
}
