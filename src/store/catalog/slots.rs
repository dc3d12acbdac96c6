//! What all the caches need when a shard gains slots or loses them. All of it blocks.

use std::sync::Arc;

use anyhow::{Result, ensure};

use super::stores::Catalog;
use crate::cache_name::CacheName;
use crate::persist::disk::CacheSettings;
use crate::slot::SlotSet;
use crate::store::data::{Caller, KeyFilter};
use crate::store::durability::{Saving, install_unsaved};
use crate::store::error::StoreError;
use crate::store::handle::Store;

impl Catalog {
    /// Gives these caches in this order. A shard that `is_new` comes to have exactly them. Any other
    /// must have them already, since one that it lacks may just have been deleted.
    pub fn match_caches(
        &self,
        caches: &[(CacheName, CacheSettings)],
        is_new: bool,
    ) -> Result<Vec<Arc<Store>>> {
        let _turn = self.turn(&Caller::default())?;
        if is_new {
            self.remove_all_but(caches)?;
        }
        let find = |(name, settings): &(CacheName, _)| {
            let is_there = is_new || self.find_any(name.as_str()).is_some();
            ensure!(
                is_there,
                "only some shards have the cache {name}; create it again, or delete it"
            );
            self.find_or_add(name, *settings)
        };
        caches.iter().map(find).collect()
    }

    /// For a node whose entries nothing relies on. Its files then hold none either.
    pub fn empty_all(&self) -> Result<()> {
        let _turn = self.turn(&Caller::default())?;
        for store in self.stores() {
            let mut saving = Saving::lock(&store.files)?;
            install_unsaved(&mut saving, store.factory().emptied(&store.dataset())?);
            if store.options().is_persistent {
                saving.save()?;
            }
        }
        Ok(())
    }

    /// Removes the entries of slots that it does not own. Returns how many there were.
    pub fn free_slots(&self, slots: &SlotSet, caller: Caller) -> Result<usize, StoreError> {
        let (filter, mut removed) = (KeyFilter::new(String::new(), Some(slots)), 0);
        let caller = caller.within(Some(SlotSet::none(slots.count())));
        for store in self.stores().iter().filter(|_| !slots.is_empty()) {
            match store.clear(&filter, &caller) {
                Err(StoreError::Deleted) => {}
                cleared => removed += cleared?,
            }
        }
        Ok(removed)
    }
}
