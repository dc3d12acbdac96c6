//! A store's settings, and the caches that are built from them.

use std::hash::RandomState;
use std::sync::Arc;
use std::time::Duration;

use super::data::{ChangedKeys, MemoryLimit, Record, Watchers};
use crate::cache::{Cache, CacheBuilder, Clock, LimitChange, Limits, Policy};
use crate::persist::snapshot::RoomCheck;

pub(crate) const DEFAULT_LIMITS: Limits = Limits { max_capacity: 1_000_000, max_weight: 1 << 30 };

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum JournalMode {
    /// Snapshots only.
    Off,
    /// Each change is handed to the OS before it is acknowledged.
    Write,
    /// Each change is synced to disk before it is acknowledged.
    Fsync,
}

impl JournalMode {
    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "off",
            Self::Write => "write",
            Self::Fsync => "fsync",
        }
    }
}

#[derive(Clone)]
pub(crate) struct Options {
    /// The limits and the policy, where set, override the saved ones.
    pub limits: LimitChange,
    pub policy: Option<Policy>,
    pub default_ttl: Option<Duration>,
    /// If not, its directory takes no file, and nothing is saved.
    pub is_persistent: bool,
    pub snapshot_keep: usize,
    pub max_snapshot_age: Option<Duration>,
    pub journal: JournalMode,
    pub journal_max_size: u64,
    pub clock: Clock,
    pub watchers: Arc<Watchers>,
    pub changed_keys: Arc<ChangedKeys>,
    /// `None` if the process has no memory limit.
    pub memory: Option<Arc<dyn MemoryLimit>>,
}

impl Options {
    /// For a load that there is no live cache beside.
    pub(super) fn room_check(&self) -> Option<RoomCheck> {
        self.memory.clone().map(MemoryLimit::check_for_start)
    }

    pub(super) fn builder(
        &self,
        limits: LimitChange,
        policy: Option<Policy>,
    ) -> CacheBuilder<Record, (), RandomState> {
        let (watchers, changed_keys) = (self.watchers.clone(), self.changed_keys.clone());
        let mut builder = Cache::builder()
            .hasher(RandomState::new())
            .clock(self.clock.clone())
            .prefetcher(Record::prefetch)
            .limits(limits)
            .weigher(|record, ()| record.weight())
            .removal_listener(move |record, (), cause| {
                changed_keys.note(record);
                watchers.publish(record, cause);
            });
        if let Some(policy) = policy {
            builder = builder.policy(policy);
        }
        if let Some(ttl) = self.default_ttl {
            builder = builder.default_ttl(ttl);
        }
        builder
    }
}
