//! Claims let a loader or a `compute` run outside all locks and still commit only if nobody wrote
//! its key meanwhile: every write revokes the claims on its key.
//!
//! Revoking goes by tag, so it runs no users' code. Two keys that share a tag (one pair in 2^32)
//! cost a retried `compute` or an uncached load, never a wrong value.

use std::sync::Arc;

use hashbrown::HashTable;

use super::pending_load::PendingLoad;
use crate::cache::common::Tag;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct ClaimId(u64);

struct Claim<K, V> {
    id: ClaimId,
    tag: Tag,
    /// The load that others may join. Its leader holds it too, so it is never dropped under a lock.
    load: Option<Arc<PendingLoad<K, V>>>,
}

pub(crate) struct Claims<K, V> {
    table: HashTable<Claim<K, V>>,
    issued: u64,
}

impl<K, V> Default for Claims<K, V> {
    fn default() -> Self {
        Self { table: HashTable::new(), issued: 0 }
    }
}

impl<K, V> Claims<K, V> {
    pub fn register(&mut self, tag: Tag, load: Option<Arc<PendingLoad<K, V>>>) -> ClaimId {
        self.issued += 1;
        let id = ClaimId(self.issued);
        let claim = Claim { id, tag, load };
        self.table.insert_unique(tag.spread(), claim, |claim| claim.tag.spread());
        id
    }

    pub fn holds(&self, tag: Tag, id: ClaimId) -> bool {
        self.table.find(tag.spread(), |claim| claim.id == id).is_some()
    }

    pub fn load_for(&self, tag: Tag, key: &K) -> Option<Arc<PendingLoad<K, V>>>
    where
        K: Eq,
    {
        let claims = self.table.iter_hash(tag.spread());
        claims.filter_map(|claim| claim.load.as_ref()).find(|load| load.key == *key).cloned()
    }

    pub fn loads(&self) -> impl Iterator<Item = (Tag, ClaimId, Arc<PendingLoad<K, V>>)> {
        self.table.iter().filter_map(|claim| Some((claim.tag, claim.id, claim.load.clone()?)))
    }

    pub fn withdraw(&mut self, tag: Tag, id: ClaimId) {
        self.remove_where(tag, |claim| claim.id == id);
    }

    #[inline]
    pub fn revoke(&mut self, tag: Tag) {
        if !self.table.is_empty() {
            self.remove_where(tag, |claim| claim.tag == tag);
        }
    }

    pub fn revoke_all(&mut self) {
        self.table = HashTable::new();
    }

    /// Takes out the claims whose tags have `bit`.
    pub(super) fn split_off(&mut self, bit: u32) -> Self {
        let mut table = HashTable::new();
        for claim in self.table.extract_if(|claim| claim.tag.0 & bit != 0) {
            table.insert_unique(claim.tag.spread(), claim, |claim| claim.tag.spread());
        }
        Self { table, issued: self.issued }
    }

    fn remove_where(&mut self, tag: Tag, matches: impl Fn(&Claim<K, V>) -> bool) {
        while let Ok(claim) = self.table.find_entry(tag.spread(), &matches) {
            claim.remove();
        }
    }
}
