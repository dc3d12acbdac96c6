//! Keeping all the caches the same as a primary's: making way for its copy, and applying its log.

use std::sync::Arc;
use std::thread;

use anyhow::{Context, Result, bail, ensure};

use super::stores::Catalog;
use crate::cache::{ClockReading, Limits};
use crate::cache_name::CacheName;
use crate::persist::disk::CacheSettings;
use crate::store::data::{Caller, Logged, has_valid_tags};
use crate::store::durability::{Saving, commit_logged, install_unsaved};
use crate::store::handle::Store;

impl Catalog {
    /// Whether it has anything that its flags would not give it again.
    pub fn has_own_data(&self) -> bool {
        let is_own = |store: &Arc<Store>| {
            !store.name().is_default() && !self.opener.flags.contains_key(store.name())
        };
        self.entries() > 0 || self.stores().iter().any(is_own)
    }

    /// Leaves it exactly these caches, all empty, and gives them in this order. They take their
    /// limits from the primary from now on, since a flag here must not undo a resize there. It blocks.
    pub fn make_way_for(&self, caches: &[(CacheName, CacheSettings)]) -> Result<Vec<Arc<Store>>> {
        let _turn = self.turn(&Caller::default())?;
        self.remove_all_but(caches)?;
        let empty = |(name, settings): &(CacheName, _)| {
            let store = self.find_or_add(name, *settings)?;
            let emptied = store.factory().emptied(&store.dataset())?;
            install_unsaved(&mut Saving::lock(&store.files)?, emptied);
            Ok(store)
        };
        caches.iter().map(empty).collect()
    }

    pub(super) fn remove_all_but(&self, caches: &[(CacheName, CacheSettings)]) -> Result<()> {
        for store in &self.stores()[1..] {
            let has_its_ttl = |(name, settings): &(CacheName, _)| {
                let ttl = || self.opener.factory(name, *settings).options.default_ttl;
                name == store.name() && ttl() == store.options().default_ttl
            };
            if !caches.iter().any(has_its_ttl) {
                self.remove(store.name().as_str(), &Caller::default())?.discard();
            }
        }
        Ok(())
    }

    pub(super) fn find_or_add(
        &self,
        name: &CacheName,
        settings: CacheSettings,
    ) -> Result<Arc<Store>> {
        let store = match self.find_any(name.as_str()) {
            Some(store) => store,
            None => self.add(self.opener.factory(name, settings))?,
        };
        store.factory().note_resize(Limits::NONE.into());
        Ok(store)
    }

    pub(super) fn find_any(&self, name: &str) -> Option<Arc<Store>> {
        let is_default = name == self.default.name().as_str();
        if is_default { Some(self.default.clone()) } else { self.find(name.as_bytes()).ok() }
    }

    /// `dates` pairs this node's clock with the log's. A batch may be applied again, as long as no
    /// later one has been. It blocks.
    pub fn follow(&self, batch: &[u8], dates: ClockReading) -> Result<()> {
        let entries = Logged::decode_all(batch).context("the primary's log cannot be read")?;
        ensure!(
            entries.iter().all(has_valid_tags),
            "the primary's log has tags that cannot be read"
        );
        let is_for_store =
            |it: &Logged| !matches!(it, Logged::Cache(_) | Logged::Created(_) | Logged::Deleted);
        let mut name = "";
        for run in entries.chunk_by(|a, b| is_for_store(a) && is_for_store(b)) {
            let caller = Caller::default();
            match (&run[0], self.find_any(name)) {
                (Logged::Cache(next), _) => name = next,
                (Logged::Created(settings), _) => {
                    let Ok(name) = name.parse() else { bail!("no cache can be named {name:?}") };
                    let _turn = self.turn(&caller)?;
                    self.find_or_add(&name, CacheSettings::read(&settings[..])?)?;
                }
                // A cache is missing only if this batch has deleted it before.
                (_, None) => {}
                (Logged::Deleted, Some(_)) => {
                    let store = self.turn(&caller).and_then(|_turn| self.remove(name, &caller))?;
                    self.note_deletion(store.name());
                    // Freeing a large cache would make the confirmation late.
                    let _ = thread::Builder::new()
                        .name("warmcache-remove".into())
                        .spawn(move || store.discard());
                }
                (_, Some(store)) => commit_logged(&store.files, run, dates)?,
            }
        }
        Ok(())
    }
}
