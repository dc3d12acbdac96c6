//! One load for all the callers that miss a key: one of them leads it, and the others wait.

use std::any::Any;
use std::mem;
use std::sync::Arc;
use std::time::Duration;

use super::claims::ClaimGuard;
use super::state::Engine;
use super::write::{PutResult, put_unreported};
use crate::cache::common::{Item, KeyHash};
use crate::cache::stripe::{Outcome, PendingLoad};

/// What a caller does about a key.
pub(crate) enum Role<'a, K, V> {
    Hit(V),
    Wait(Arc<PendingLoad<K, V>>),
    Lead(Leader<'a, K, V>),
}

/// The caller that runs the loader. Its fields drop in order, however the load ends: the claim
/// goes first, so that a woken waiter cannot join the same load again.
pub(crate) struct Leader<'a, K, V> {
    claim: ClaimGuard<'a, K, V>,
    completion: Completion<K, V>,
}

/// Wakes the waiters when dropped.
struct Completion<K, V> {
    load: Arc<PendingLoad<K, V>>,
    outcome: Outcome<V>,
}

impl<K, V> Drop for Completion<K, V> {
    fn drop(&mut self) {
        self.load.complete(mem::replace(&mut self.outcome, Outcome::Abandoned));
    }
}

pub(crate) fn join_load<'a, K, V>(
    engine: &'a Engine<K, V>,
    hash: KeyHash,
    key: &K,
) -> Role<'a, K, V>
where
    K: Eq + Clone,
    V: Clone,
{
    let own = Arc::new(PendingLoad::new(key.clone()));
    let mut stripe = engine.stripes.lock_for(hash.tag());
    if let Some(slot) = engine.find_unexpired(&stripe, hash, key) {
        return Role::Hit(stripe.entries.table[slot].value.clone());
    }
    if let Some(pending) = stripe.claims.load_for(hash.tag(), key) {
        return Role::Wait(pending);
    }
    let id = stripe.claims.register(hash.tag(), Some(own.clone()));
    let completion = Completion { load: own, outcome: Outcome::Abandoned };
    Role::Lead(Leader { claim: ClaimGuard { engine, hash, id }, completion })
}

impl<K, V> Leader<'_, K, V>
where
    K: Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
{
    pub fn share_failure(mut self, error: Arc<dyn Any + Send + Sync>) {
        self.completion.outcome = Outcome::Failed(error);
    }

    /// Stores a loaded value unless the key was written meanwhile; returns what callers should see.
    pub fn commit(self, key: K, loaded: V, ttl: Option<Duration>) -> V {
        let ClaimGuard { engine, hash, id } = self.claim;
        // `leader` drops first, ending the load before the listener runs and perhaps gets this key.
        let mut removals = engine.removals();
        let mut leader = self;
        let item = Item { key, value: loaded.clone(), deadline: engine.deadline_for(ttl) };
        let mut newer = None;
        let put = put_unreported(engine, hash, item, Some(id), &mut removals, |current| {
            newer = current.map(|current| current.value.clone());
            newer.is_none()
        });
        let value = match put {
            PutResult::Declined => newer.unwrap_or(loaded),
            _ => loaded,
        };
        leader.completion.outcome = Outcome::Loaded(Arc::new(value.clone()));
        value
    }
}
