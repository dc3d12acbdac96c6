//! A store's settings.

use std::time::Duration;

use tracing::Span;

use super::budgets::StoreBudgets;
use crate::cache::{Clock, LimitChange, Limits, Policy};
use crate::cache_name::CacheName;
use crate::persist::disk::CacheSettings;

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
    pub name: CacheName,
    /// For a named cache: its limits and policy, until it has saved others.
    pub made_with: Option<CacheSettings>,
    /// Names the cache in the log, unless it is the default one.
    pub span: Span,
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
    pub max_watchers: u64,
    pub max_listings: u64,
    pub budgets: StoreBudgets,
}
