//! Holding a claim on a key while users' code runs.

use super::Engine;
use super::common::KeyHash;
use super::stripe::ClaimId;

/// Withdraws a claim when dropped, so that a panic or a cancelled future leaves none behind.
pub(super) struct ClaimGuard<'a, K, V> {
    pub engine: &'a Engine<K, V>,
    pub hash: KeyHash,
    pub id: ClaimId,
}

impl<K, V> Drop for ClaimGuard<'_, K, V> {
    fn drop(&mut self) {
        let mut stripe = self.engine.lock(self.hash.stripe());
        stripe.claims.withdraw(self.hash.tag(), self.id);
    }
}
