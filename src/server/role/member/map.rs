//! [`ShardMap`]: the record as calls need it, with the way to each shard's primary.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use arc_swap::{ArcSwap, Guard};
use tokio::time::Instant;

use crate::cluster::{Member, Record, Shard};
use crate::server::role::successor::Successor;
use crate::slot::slot;

const NO_SHARD: u16 = u16::MAX;

pub(crate) struct ShardMap {
    pub record: Arc<Record>,
    /// One for each of its shards. They outlast the map, for as long as their primaries stay.
    pub leads: Vec<Arc<Lead>>,
    /// For each slot, the index of its shard.
    by_slot: Box<[u16]>,
    /// Whether no shard is the whole cluster.
    pub is_split: bool,
}

/// The way to one shard's primary. `failover` opens it once it is first used, and watches it.
pub(crate) struct Lead {
    pub shard: u32,
    pub primary: Member,
    reach: ArcSwap<Reach>,
    is_used: AtomicBool,
    pub is_watched: AtomicBool,
}

pub(crate) enum Reach {
    Untried,
    Up(Arc<Successor>),
    Down { since: Instant, cause: String },
}

impl ShardMap {
    pub(super) fn new(record: Arc<Record>, before: Option<&Self>) -> Self {
        let mut by_slot: Box<[_]> = vec![NO_SHARD; record.slot_count().get() as usize].into();
        for (index, shard) in (0..NO_SHARD).zip(&record.shards) {
            shard.slots.iter().for_each(|slot| by_slot[slot as usize] = index);
        }
        let lead = |shard: &Shard| {
            let kept = before.and_then(|before| before.lead(shard.id));
            kept.filter(|lead| lead.primary == shard.primary)
                .cloned()
                .unwrap_or_else(|| Lead::new(shard))
        };
        let leads = record.shards.iter().map(lead).collect();
        let is_split = !matches!(&record.shards[..], [only] if only.slots.is_all());
        Self { record, leads, by_slot, is_split }
    }

    #[inline]
    pub fn slot_of(&self, key: &str) -> u32 {
        slot(key, self.record.slot_count())
    }

    /// The index of its shard.
    #[inline]
    pub fn owner_of(&self, slot: u32) -> Option<usize> {
        self.by_slot
            .get(slot as usize)
            .filter(|&&index| index != NO_SHARD)
            .map(|&index| index.into())
    }

    pub fn lead(&self, shard: u32) -> Option<&Arc<Lead>> {
        self.leads.binary_search_by_key(&shard, |lead| lead.shard).ok().map(|at| &self.leads[at])
    }
}

impl Lead {
    fn new(shard: &Shard) -> Arc<Self> {
        let (reach, (is_used, is_watched)) =
            (ArcSwap::from_pointee(Reach::Untried), Default::default());
        Arc::new(Self {
            shard: shard.id,
            primary: shard.primary.clone(),
            reach,
            is_used,
            is_watched,
        })
    }

    pub fn reach(&self) -> Guard<Arc<Reach>> {
        self.reach.load()
    }

    pub fn is_down(&self) -> bool {
        matches!(**self.reach(), Reach::Down { .. })
    }

    pub(super) fn set_reach(&self, reach: Reach) {
        self.reach.store(reach.into());
    }

    /// Returns whether nobody had used it lately.
    pub(super) fn note_use(&self) -> bool {
        !self.is_used.load(Relaxed) && !self.is_used.swap(true, Relaxed)
    }

    pub fn is_used(&self) -> bool {
        self.is_used.load(Relaxed)
    }

    /// Whether it has been used since the last time that this was asked.
    pub fn take_use(&self) -> bool {
        self.is_used.swap(false, Relaxed)
    }
}
