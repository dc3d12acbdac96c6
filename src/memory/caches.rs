//! [`Caches`]: all of a server's caches, as the one thing that the guard fits to the limit.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use super::shares::shares;
use crate::store::{Claim, RecordCache, Store};

pub(super) struct Caches<'a> {
    pub all: Vec<RecordCache>,
    /// One for each, or none during a start.
    stores: &'a [Arc<Store>],
}

impl<'a> Caches<'a> {
    pub fn of(stores: &'a [Arc<Store>]) -> Self {
        Self { all: stores.iter().map(|store| store.dataset().cache.clone()).collect(), stores }
    }

    pub fn alone(cache: &RecordCache) -> Self {
        Self { all: vec![cache.clone()], stores: &[] }
    }

    /// They change when a cache is made, deleted or restored.
    pub fn identities(&self) -> Vec<usize> {
        self.all.iter().map(|cache| cache.raw().identity()).collect()
    }

    pub fn len(&self) -> usize {
        self.all.iter().map(RecordCache::len).sum()
    }

    pub fn weight(&self) -> u64 {
        self.all.iter().map(RecordCache::weight).sum()
    }

    pub fn listing_size(&self) -> u64 {
        self.all.iter().map(|cache| cache.raw().listing_size()).sum()
    }

    /// Each may grow into all the room that is free. One that has less than its share may grow
    /// beyond that, and the others are then shed for it; but not during a restore, whose entries
    /// count as its cache's and cannot be shed.
    pub fn set_ceiling(&self, ceiling: u64) {
        let mut incoming: Vec<_> = self.stores.iter().map(|it| it.incoming_weight()).collect();
        incoming.resize(self.all.len(), 0);
        let claim = |(it, incoming): (&RecordCache, &u64)| Claim {
            weight: it.weight() + incoming,
            limit: it.raw().limits().max_weight,
        };
        let claims: Vec<_> = self.all.iter().zip(&incoming).map(claim).collect();
        let room = ceiling.saturating_add(incoming.iter().sum());
        let free = room.checked_sub(claims.iter().map(|claim| claim.weight).sum());
        for (index, share) in shares(&claims, room).into_iter().enumerate() {
            let with_free = claims[index].weight + free.unwrap_or(0);
            let most = if room > ceiling { share.min(with_free) } else { share };
            let own = if free.is_some() { most.max(with_free) } else { most };
            self.all[index].raw().set_weight_ceiling(own.saturating_sub(incoming[index]));
        }
    }

    /// Returns how many entries were evicted.
    pub fn shed_to(&self, ceiling: u64) -> usize {
        self.set_ceiling(ceiling);
        let shed: Vec<_> = self.all.iter().map(|cache| cache.raw().shrink_to_target()).collect();
        for (store, &count) in self.stores.iter().zip(&shed) {
            store.shed_entries.fetch_add(count as u64, Relaxed);
        }
        shed.iter().sum()
    }

    /// Returns whether any cache had invalidated entries. Those go before any live one.
    pub fn reclaim_invalidated(&self, weight: u64) -> bool {
        self.stores.iter().any(|store| store.dataset().reclaim_invalidated(weight))
    }
}
