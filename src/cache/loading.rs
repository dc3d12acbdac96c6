//! `get_or_insert_with` and its fallible and async forms: one load shared by a key's callers.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};

use super::engine::{self, Role};
use super::handle::Cache;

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
    /// The error of this caller's own loader. Nothing is stored.
    pub fn try_get_or_insert_with<E>(
        &self,
        key: K,
        load: impl FnOnce() -> Result<V, E>,
    ) -> Result<V, E> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        loop {
            match engine::join_load(&self.engine, self.hash(&key), &key) {
                Role::Hit(value) => return Ok(value),
                Role::Lead(leader) => return Ok(leader.commit(key, load()?)),
                Role::Wait(pending) => {
                    if let Some(value) = pending.wait() {
                        return Ok(V::clone(&value));
                    }
                }
            }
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
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        loop {
            match engine::join_load(&self.engine, self.hash(&key), &key) {
                Role::Hit(value) => return Ok(value),
                Role::Lead(leader) => return Ok(leader.commit(key, load.await?)),
                Role::Wait(pending) => {
                    if let Some(value) = pending.wait_async().await {
                        return Ok(V::clone(&value));
                    }
                }
            }
        }
    }
}
