//! The caches in an offer: describing them, and reading that.

use std::collections::BTreeSet;
use std::io;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::link::out_of_step;
use super::link::proto::{Offer, OfferedCache};
use crate::cache::Limits;
use crate::cache_name::CacheName;
use crate::persist::disk::CacheSettings;
use crate::store::{Claim, DEFAULT_LIMITS, Factory, MAX_CACHES, Opener, Store};

/// In the order in which they are sent.
pub(crate) struct Offered {
    pub factories: Vec<Factory>,
    pub claims: Vec<Claim>,
}

pub(crate) fn describe_caches(stores: &[Arc<Store>]) -> io::Result<Vec<OfferedCache>> {
    let describe = |store: &Arc<Store>| {
        let (dataset, settings) = (store.dataset(), store.options().made_with.unwrap_or_default());
        Ok(OfferedCache {
            name: store.name().to_string(),
            settings: settings.encode()?.into(),
            entries: dataset.len() as u64,
            used_bytes: dataset.used_bytes(),
            max_bytes: dataset.limits().max_weight,
        })
    };
    stores.iter().map(describe).collect()
}

impl Offered {
    pub fn read(offer: &Offer, opener: &Opener) -> Result<Self> {
        let only_default = [OfferedCache {
            name: CacheName::default().to_string(),
            entries: offer.entries,
            used_bytes: offer.used_bytes,
            max_bytes: DEFAULT_LIMITS.max_weight,
            ..Default::default()
        }];
        let caches = if offer.caches.is_empty() { &only_default[..] } else { &offer.caches };
        let (mut names, mut factories, mut claims) = (BTreeSet::new(), Vec::new(), Vec::new());
        for cache in caches.iter().take(MAX_CACHES + 2) {
            let name: CacheName = cache.name.parse().map_err(|_| out_of_step())?;
            let factory = match name.is_default() {
                true => opener.default_factory(),
                false => opener.factory(&name, CacheSettings::read(&cache.settings[..])?),
            };
            ensure!(names.insert(name), out_of_step());
            if offer.follows {
                factory.note_resize(Limits::NONE.into());
            }
            // What this server's flags will let it keep.
            let (own, mean) = (factory.flag_limits(), cache.used_bytes / cache.entries.max(1));
            let kept = [own.max_weight, own.max_capacity.map(|count| count.saturating_mul(mean))];
            let weight = kept.into_iter().flatten().fold(cache.used_bytes, u64::min);
            claims.push(Claim { weight, limit: own.max_weight.unwrap_or(cache.max_bytes) });
            factories.push(factory);
        }
        ensure!(names.remove(&CacheName::default()), out_of_step());
        names.extend(opener.flags.keys().cloned());
        ensure!(
            names.len() <= MAX_CACHES,
            "its caches and those of --cache are more than the {MAX_CACHES} that a server can have"
        );
        Ok(Self { factories, claims })
    }

    pub fn caches(&self) -> Vec<(CacheName, CacheSettings)> {
        let describe =
            |it: &Factory| (it.options.name.clone(), it.options.made_with.unwrap_or_default());
        self.factories.iter().map(describe).collect()
    }

    pub fn weight(&self) -> u64 {
        self.claims.iter().map(|claim| claim.weight).fold(0, u64::saturating_add)
    }
}
