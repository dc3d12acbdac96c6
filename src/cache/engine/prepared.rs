//! An entry on its way from a snapshot into a cache.

use super::state::Engine;
use crate::cache::common::{Item, KeyHash};
use crate::cache::policy::PolicyHint;

/// An entry with its hash and weight worked out, which any thread may do.
pub(crate) struct Prepared<K, V> {
    pub(super) item: Item<K, V>,
    pub(super) hash: KeyHash,
    pub(super) weight: u32,
    pub(super) hint: Option<PolicyHint>,
}

impl<K, V> Prepared<K, V> {
    #[inline]
    pub(in crate::cache) fn new(
        engine: &Engine<K, V>,
        hash: KeyHash,
        item: Item<K, V>,
        hint: Option<PolicyHint>,
    ) -> Self {
        Self { weight: engine.weigh(&item.key, &item.value), item, hash, hint }
    }
}
