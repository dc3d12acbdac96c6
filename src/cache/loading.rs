//! `get_or_insert_with` and its fallible and async forms: one load shared by a key's callers.

use std::convert::Infallible;
use std::hash::{BuildHasher, Hash};
use std::sync::Arc;

use super::Cache;
use super::claim_guard::ClaimGuard;
use super::common::Item;
use super::stripe::PendingLoad;
use super::write::PutResult;

/// What a caller does about a key.
enum Role<'a, K, V> {
    Hit(V),
    Wait(Arc<PendingLoad<K, V>>),
    Lead(Leader<'a, K, V>),
}

/// The caller that runs the loader. Its fields drop in order, however the load ends: the claim
/// goes first, so that a woken waiter cannot join the same load again.
struct Leader<'a, K, V> {
    claim: ClaimGuard<'a, K, V>,
    completion: Completion<K, V>,
}

struct Completion<K, V> {
    load: Arc<PendingLoad<K, V>>,
    value: Option<Arc<V>>,
}

impl<K, V> Drop for Completion<K, V> {
    fn drop(&mut self) {
        self.load.complete(self.value.take());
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
            match self.role(&key) {
                Role::Hit(value) => return Ok(value),
                Role::Lead(leader) => return Ok(self.commit(leader, key, load()?)),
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
            match self.role(&key) {
                Role::Hit(value) => return Ok(value),
                Role::Lead(leader) => return Ok(self.commit(leader, key, load.await?)),
                Role::Wait(pending) => {
                    if let Some(value) = pending.wait_async().await {
                        return Ok(V::clone(&value));
                    }
                }
            }
        }
    }

    fn role(&self, key: &K) -> Role<'_, K, V> {
        let (engine, hash) = (&*self.engine, self.hash(key));
        let own = Arc::new(PendingLoad::new(key.clone()));
        let mut stripe = engine.lock(hash.stripe());
        if let Some(slot) = engine.find_unexpired(&stripe, hash, key) {
            return Role::Hit(stripe.entries.slab[slot].value.clone());
        }
        if let Some(pending) = stripe.claims.load_for(hash.tag(), key) {
            return Role::Wait(pending);
        }
        let id = stripe.claims.register(hash.tag(), Some(own.clone()));
        let completion = Completion { load: own, value: None };
        Role::Lead(Leader { claim: ClaimGuard { engine, hash, id }, completion })
    }

    /// Stores a loaded value unless the key was written meanwhile; returns what callers should see.
    fn commit(&self, leader: Leader<'_, K, V>, key: K, loaded: V) -> V {
        // Dropped in reverse, so waiters go before the listener, which may itself ask for this key.
        let mut removals = self.engine.removals();
        let mut leader = leader;
        let ClaimGuard { hash, id, .. } = leader.claim;
        let item = Item { key, value: loaded.clone(), deadline: self.engine.deadline_for(None) };
        let mut newer = None;
        let put = self.engine.put(hash, item, Some(id), &mut removals, |current| {
            newer = current.map(|current| current.value.clone());
            newer.is_none()
        });
        let value = match put {
            PutResult::Declined => newer.unwrap_or(loaded),
            _ => loaded,
        };
        leader.completion.value = Some(Arc::new(value.clone()));
        value
    }
}
