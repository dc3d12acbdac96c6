//! Loading all of a directory's caches.

use std::sync::Arc;

use anyhow::{Context, Result};

use super::opener::Opener;
use crate::persist::disk::Directory;
use crate::store::data::{Claim, ENTRY_OVERHEAD, Factory};
use crate::store::handle::Store;
use crate::store::options::DEFAULT_LIMITS;

impl Opener {
    /// Gives a store for the default cache, and one for each folder.
    pub fn recover(&self, directory: Directory) -> Result<Vec<Store>> {
        self.end_warming()?;
        let named = self.saved()?.into_iter().map(|(name, settings)| self.factory(&name, settings));
        let factories = named.chain([self.default_factory()]);
        let mut factories: Vec<_> = factories.map(|it| (self.claim_of(&it), it)).collect();
        // Under a memory limit, room that one was expected to need goes to those after it. A journal
        // can be far larger than what it leaves, so the caches that have little else come first.
        factories.sort_by_key(|((claim, saved), _)| (*saved, claim.weight));
        let claims: Vec<_> = factories.iter().map(|((claim, _), _)| *claim).collect();

        let (directory, mut stores) = (Arc::new(directory), Vec::<Store>::new());
        for (index, (_, factory)) in factories.into_iter().enumerate() {
            let loaded: Vec<_> = stores.iter().map(Store::dataset).collect();
            factory.expect_loads(loaded.iter().map(|it| &it.cache), &claims[index..]);
            let name = factory.options.name.clone();
            stores.push(match name.is_default() {
                true => Store::recover(directory.clone(), factory)?,
                false => {
                    self.open(&directory, factory).with_context(|| format!("the cache {name}"))?
                }
            });
        }
        Ok(stores)
    }

    /// An estimate from its files, and the part of that which is its snapshot.
    fn claim_of(&self, Factory { options, .. }: &Factory) -> (Claim, u64) {
        let Some(folders) = &self.folders else { return Default::default() };
        let (snapshot, journal_bytes) =
            folders.survey(options.made_with.map(|_| options.name.as_str()));
        let unsaved = DEFAULT_LIMITS.changed(options.made_with.unwrap_or_default().limits);
        let limits = snapshot.map_or(unsaved, |(header, _)| header.limits).changed(options.limits);
        let saved = snapshot.map_or(0, |(header, len)| {
            len.saturating_add(header.entries.saturating_mul(ENTRY_OVERHEAD as u64))
        });
        let weight = saved.saturating_add(journal_bytes).min(limits.max_weight);
        (Claim { weight, limit: limits.max_weight }, saved)
    }
}
