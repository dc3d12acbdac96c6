//! Holding a claim on a key while users' code runs outside all locks.

use super::state::Engine;
use crate::cache::clock::Moment;
use crate::cache::common::KeyHash;
use crate::cache::stripe::ClaimId;

/// Withdraws a claim when dropped, so that a panic or a cancelled future leaves none behind.
pub(crate) struct ClaimGuard<'a, K, V> {
    pub(super) engine: &'a Engine<K, V>,
    pub(super) hash: KeyHash,
    pub id: ClaimId,
}

impl<K, V> Drop for ClaimGuard<'_, K, V> {
    fn drop(&mut self) {
        let mut stripe = self.engine.stripes.lock_for(self.hash.tag());
        stripe.claims.withdraw(self.hash.tag(), self.id);
    }
}

/// Claims a key, and returns the value and deadline that it has at that moment.
pub(crate) fn claim<'a, K: Eq, V: Clone>(
    engine: &'a Engine<K, V>,
    hash: KeyHash,
    key: &K,
) -> (Option<(V, Moment)>, ClaimGuard<'a, K, V>) {
    let mut stripe = engine.stripes.lock_for(hash.tag());
    let seen = engine.find_unexpired(&stripe, hash, key).map(|slot| {
        let item = stripe.entries.item(slot);
        (item.value.clone(), item.deadline)
    });
    (seen, ClaimGuard { engine, hash, id: stripe.claims.register(hash.tag(), None) })
}
