//! Making a store's datasets: empty, from a snapshot, or from another server's copy.

use std::hash::RandomState;
use std::io::{self, Read};
use std::sync::Arc;

use parking_lot::Mutex;

use super::changed_keys::ChangedKeys;
use super::dataset::Dataset;
use super::events::Watchers;
use super::memory_limit::MemoryLimit;
use super::record::Record;
use crate::cache::{Cache, CacheBuilder, ClockReading, Error, LimitChange, Policy, UnixNanos};
use crate::persist::SnapshotError;
use crate::persist::snapshot::{Header, Reader, Rounds};
use crate::store::options::{DEFAULT_LIMITS, Options};

/// Where another server's copy comes from.
pub(crate) trait CopySource: Read {
    /// Says that all that was read has been taken in.
    fn acknowledge(&mut self) -> io::Result<()>;
}

/// It holds what outlasts a restore: the options, the watchers and the memory limit.
pub(crate) struct Factory {
    pub options: Options,
    pub watchers: Arc<Watchers>,
    pub(in crate::store) changed_keys: Arc<ChangedKeys>,
    /// `None` if the process has no memory limit.
    pub memory: Option<Arc<dyn MemoryLimit>>,
    /// The options' limits that no resize has superseded. They override a snapshot's.
    limits: Mutex<LimitChange>,
}

impl Factory {
    pub fn new(options: Options, memory: Option<Arc<dyn MemoryLimit>>) -> Self {
        let budgets = &options.budgets;
        let watchers = Watchers::new(budgets.events.clone(), memory.is_none()).into();
        let changed_keys = ChangedKeys::new(budgets.copies.clone(), options.clock.clone()).into();
        Self { limits: options.limits.into(), options, watchers, changed_keys, memory }
    }

    pub fn note_resize(&self, change: LimitChange) {
        let mut limits = self.limits.lock();
        limits.max_capacity.take_if(|_| change.max_capacity.is_some());
        limits.max_weight.take_if(|_| change.max_weight.is_some());
    }

    pub fn empty(&self) -> Result<Dataset, Error> {
        let (builder, policy) = (self.builder(None), Policy::default());
        let cache = builder.build_with_defaults(DEFAULT_LIMITS, policy, Default::default())?;
        Ok(Dataset::new(cache, self.memory.clone()))
    }

    /// If it is to replace a dataset that is being served, that is `live`, whose policy it takes.
    pub fn load(
        &self,
        reader: Reader<impl Read>,
        live: Option<&Dataset>,
        now: UnixNanos,
    ) -> Result<Dataset, SnapshotError> {
        let cache = self.within_memory(reader, live).into_cache(self.builder(live), now)?;
        Ok(Dataset::new(cache, self.memory.clone()))
    }

    /// Returns after the copy's last round, which is not acknowledged. `now` pairs this server's
    /// clock with the source's date.
    pub fn follow(
        &self,
        source: impl CopySource,
        now: ClockReading,
    ) -> Result<(Dataset, Header, Option<Rounds>), SnapshotError> {
        let reader = self.within_memory(Reader::open(source)?, None);
        let rounds = reader.rounds();
        let (cache, header) =
            reader.follow(self.builder(None), now, &mut CopySource::acknowledge)?;
        Ok((Dataset::new(cache, self.memory.clone()), header, rounds))
    }

    fn within_memory<R: Read>(&self, reader: Reader<R>, live: Option<&Dataset>) -> Reader<R> {
        reader.within(self.memory.clone().map(|memory| match live {
            Some(live) => memory.check_for_restore(&live.cache),
            None => memory.check_for_start(),
        }))
    }

    fn builder(&self, live: Option<&Dataset>) -> CacheBuilder<Record, (), RandomState> {
        let (watchers, changed_keys) = (self.watchers.clone(), self.changed_keys.clone());
        let mut builder = Cache::builder()
            .hasher(RandomState::new())
            .clock(self.options.clock.clone())
            .prefetcher(Record::prefetch)
            .limits(*self.limits.lock())
            .weigher(|record, ()| record.weight())
            .removal_listener(move |record, (), cause| {
                changed_keys.note(record);
                watchers.publish(record, cause);
            });
        if let Some(policy) = live.map(Dataset::policy).or(self.options.policy) {
            builder = builder.policy(policy);
        }
        if let Some(ttl) = self.options.default_ttl {
            builder = builder.default_ttl(ttl);
        }
        builder
    }
}
