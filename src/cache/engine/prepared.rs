//! An entry on its way from a snapshot into a cache.

use super::state::Engine;
use crate::cache::common::{Expiry, KeyHash};
use crate::cache::policy::PolicyHint;

/// An entry with its hash and weight worked out, which any thread may do.
pub(crate) struct Prepared<K, V> {
    pub(super) key: K,
    pub(super) value: V,
    pub(super) expiry: Expiry,
    pub(super) hash: KeyHash,
    pub(super) weight: u32,
    pub(super) hint: Option<PolicyHint>,
}

impl<K, V> Prepared<K, V> {
    /// The entry expires no later than `saved` says, whatever this cache's idle time.
    #[inline]
    pub(in crate::cache) fn new(
        engine: &Engine<K, V>,
        hash: KeyHash,
        (key, value): (K, V),
        saved: Expiry,
        hint: Option<PolicyHint>,
    ) -> Self {
        let expiry = match engine.idle_time {
            Some(_) => {
                let idle_until = saved.idle_until.min(engine.clock.deadline(engine.idle_time));
                Expiry { idle_until, ..saved }
            }
            None => Expiry { deadline: saved.moment(), ..Expiry::NEVER },
        };
        Self { weight: engine.weigh(&key, &value), key, value, expiry, hash, hint }
    }
}
