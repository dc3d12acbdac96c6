//! Making a store's datasets: empty, from a snapshot, or from another server's copy.

use std::hash::RandomState;
use std::io::Read;
use std::sync::Arc;

use parking_lot::Mutex;

use super::caller::Caller;
use super::change_log::{Appender, ChangeLog, Logged, note_eviction};
use super::changed_keys::ChangedKeys;
use super::dataset::Dataset;
use super::events::Watchers;
use super::memory_limit::{Claim, MemoryLimit};
use super::ops::{KeyFilter, Op};
use super::record::{Record, RecordCache};
use super::tag_index::TagIndex;
use crate::cache::{
    Cache, CacheBuilder, ClockReading, Error, LimitChange, Limits, RemovalCause, UnixNanos,
};
use crate::persist::SnapshotError;
use crate::persist::snapshot::{Header, Load, Reader, Rounds};
use crate::store::error::StoreError;
use crate::store::options::{DEFAULT_LIMITS, Options};

/// A dataset that takes the rounds of another server's copy.
pub(crate) struct Follower<R> {
    pub load: Load<R, Record, (), RandomState>,
    pub rounds: Option<Rounds>,
    tags: Arc<TagIndex>,
    memory: Option<Arc<dyn MemoryLimit>>,
}

impl<R: Read> Follower<R> {
    pub fn finish(self) -> Result<(Dataset, Header), SnapshotError> {
        let (cache, header) = self.load.finish()?;
        Ok((Dataset::new((cache, self.tags), self.memory), header))
    }
}

/// It holds what outlasts a restore: the options, the watchers and the memory limit.
pub(crate) struct Factory {
    pub options: Options,
    pub watchers: Arc<Watchers>,
    pub(in crate::store) changed_keys: Arc<ChangedKeys>,
    /// `None` if the process has no memory limit.
    pub memory: Option<Arc<dyn MemoryLimit>>,
    /// `None` outside a cluster.
    pub(in crate::store) log: Option<Arc<ChangeLog>>,
    /// The options' limits that no resize has superseded. They override a snapshot's.
    limits: Mutex<LimitChange>,
}

impl Factory {
    pub fn new(options: Options, memory: Option<Arc<dyn MemoryLimit>>) -> Self {
        let budgets = &options.budgets;
        let watchers = Watchers::new(budgets.events.clone(), memory.is_none()).into();
        let changed_keys = ChangedKeys::new(budgets.copies.clone(), options.clock.clone()).into();
        Self { limits: options.limits.into(), options, watchers, changed_keys, memory, log: None }
    }

    pub fn with_log(self, log: Option<Arc<ChangeLog>>) -> Self {
        Self { log, ..self }
    }

    /// Fails on a cluster's node that is not the primary of all their keys.
    #[inline]
    pub(in crate::store) fn check_takes(&self, ops: &[Op]) -> Result<(), StoreError> {
        self.log.as_ref().map_or(Ok(()), |log| log.ownership.check_ops(ops))
    }

    /// The same, for operations that run next.
    #[inline]
    pub(in crate::store) fn let_in(&self, ops: &mut [Op]) -> Result<(), StoreError> {
        self.log.as_ref().map_or(Ok(()), |log| log.ownership.let_in(ops))
    }

    /// Keeps one shard's part of a clear to its slots, if the node has other entries too.
    pub(in crate::store) fn narrow(&self, filter: &KeyFilter, caller: &Caller) -> KeyFilter {
        match (&self.log, &caller.scope, &filter.slots) {
            (Some(log), Some(scope), None) if log.ownership.has_entries_outside(scope) => {
                KeyFilter::new(filter.prefix.clone(), Some(scope))
            }
            _ => filter.clone(),
        }
    }

    /// As [`Self::check_takes`], for a change to a whole cache. It also fails if the caller has left.
    pub(in crate::store) fn check_takes_from(&self, caller: &Caller) -> Result<(), StoreError> {
        caller.check()?;
        self.log.as_ref().map_or(Ok(()), |log| log.ownership.check_scope(caller.scope.as_ref()))
    }

    /// The present time, as its log counts dates.
    pub(in crate::store) fn log_date(&self) -> ClockReading {
        self.log.as_ref().map_or_else(|| self.options.clock.reading(), |log| log.date())
    }

    /// `None` unless a standby follows this node.
    #[inline]
    pub(in crate::store) fn append_to_log(&self) -> Option<Appender<'_>> {
        self.log.as_ref()?.append_to(&self.options.name)
    }

    /// For a change to many keys. Call it before any operation can see that change.
    pub(in crate::store) fn log_wide_change(&self, entry: &Logged<'_>) {
        self.append_to_log().iter_mut().for_each(|log| log.change(entry, None, 0));
    }

    pub fn note_resize(&self, change: LimitChange) {
        let mut limits = self.limits.lock();
        limits.max_capacity.take_if(|_| change.max_capacity.is_some());
        limits.max_weight.take_if(|_| change.max_weight.is_some());
    }

    /// Those that no resize has superseded.
    pub fn flag_limits(&self) -> LimitChange {
        *self.limits.lock()
    }

    /// Call this before each of a start's caches is loaded, with it and those that come after it.
    pub fn expect_loads<'a>(
        &self,
        loaded: impl Iterator<Item = &'a RecordCache>,
        coming: &[Claim],
    ) {
        if let Some(memory) = &self.memory {
            memory.expect_loads(loaded.map(|cache| cache.raw().listing_size()).sum(), coming);
        }
    }

    pub fn empty(&self) -> Result<Dataset, Error> {
        self.empty_with(DEFAULT_LIMITS.changed(self.options.made_with.unwrap_or_default().limits))
    }

    /// To take the place of `live`, whose limits may have come from a resize.
    pub fn emptied(&self, live: &Dataset) -> Result<Dataset, Error> {
        self.empty_with(live.target_limits())
    }

    fn empty_with(&self, limits: Limits) -> Result<Dataset, Error> {
        let (builder, tags) = self.builder(None);
        let policy = self.options.made_with.and_then(|it| it.policy).unwrap_or_default();
        let cache = builder.build_with_defaults(limits, policy, Default::default())?;
        Ok(Dataset::new((cache, tags), self.memory.clone()))
    }

    /// If it is to replace a dataset that is being served, that is `live`, whose policy it takes.
    pub fn load(
        &self,
        reader: Reader<impl Read>,
        live: Option<&Dataset>,
        now: UnixNanos,
    ) -> Result<Dataset, SnapshotError> {
        let (builder, tags) = self.builder(live);
        let cache =
            self.within_memory(reader, live).into_cache(builder, Some(tags.clone()), now)?;
        Ok(Dataset::new((cache, tags), self.memory.clone()))
    }

    /// Takes the entries of another server's copy, up to its first round. `now` pairs this
    /// server's clock with the source's date.
    pub fn follow<R: Read>(
        &self,
        source: R,
        now: ClockReading,
    ) -> Result<Follower<R>, SnapshotError> {
        let (reader, (builder, tags)) =
            (self.within_memory(Reader::open(source)?, None), self.builder(None));
        let rounds = reader.rounds();
        let load = reader.begin(builder, Some(tags.clone()), |_| now)?;
        Ok(Follower { load, rounds, tags, memory: self.memory.clone() })
    }

    fn within_memory<R: Read>(&self, reader: Reader<R>, live: Option<&Dataset>) -> Reader<R> {
        reader.within(self.memory.clone().map(|memory| match live {
            Some(live) => memory.check_for_restore(&live.cache),
            None => memory.check_for_start(),
        }))
    }

    fn builder(
        &self,
        live: Option<&Dataset>,
    ) -> (CacheBuilder<Record, (), RandomState>, Arc<TagIndex>) {
        let (watchers, changed_keys) = (self.watchers.clone(), self.changed_keys.clone());
        let tags = Arc::new(TagIndex::default());
        let (index, is_logged) = (tags.clone(), self.log.is_some());
        // A named cache's limits are its quota, which a file must not change.
        let kept = live.filter(|_| self.options.made_with.is_some()).map(Dataset::target_limits);
        let mut builder = Cache::builder()
            .hasher(RandomState::new())
            .clock(self.options.clock.clone())
            .prefetcher(Record::prefetch)
            .limits(kept.map_or_else(|| self.flag_limits(), LimitChange::from))
            .weigher(|record, ()| record.weight())
            .removal_listener(move |record, (), cause| {
                changed_keys.note(record);
                if is_logged && cause == RemovalCause::Evicted {
                    note_eviction(record);
                }
                watchers.publish(record, cause);
                // Last, since an invalidation counts as finished once its entries have left this.
                index.remove(record);
            });
        if let Some(policy) = live.map(Dataset::policy).or(self.options.policy) {
            builder = builder.policy(policy);
        }
        if let Some(ttl) = self.options.default_ttl {
            builder = builder.default_ttl(ttl);
        }
        (builder, tags)
    }
}
