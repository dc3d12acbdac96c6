//! The machine's limits on memory and descriptors: fitting the flags to them, and measuring the
//! memory for `crate::memory`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tracing::{info, warn};

use super::metrics::MAX_SCRAPERS;
use super::net::{SPARE_CONNECTIONS, memory_for_connections};
use super::process::{Config, Workers};
use crate::budget::Budget;
use crate::memory::{Budgets, Cgroups, Demands, Own, Process, Usage, keep_free_at_most, resident};
use crate::units::size;

/// How often the cgroup is read again. Its limit can change, and so can what others use of it.
const CGROUP_INTERVAL: Duration = Duration::from_millis(100);

/// Finds the limit, and lowers the flags that could otherwise take all of it.
pub(super) fn fit_flags_to_memory(config: &mut Config) -> Result<()> {
    let of_cgroup = Cgroups::of_this_process().allowed(Own::default).map(|it| it.limit);
    let Some(limit) = config.memory_limit.or(of_cgroup) else { return Ok(()) };
    ensure!(resident().is_some(), "a memory limit needs Linux, with /proc mounted");
    if let Some(of_cgroup) = of_cgroup.filter(|&of_cgroup| of_cgroup < limit) {
        warn!("--memory-limit is above the cgroup's {}, where the kernel kills", size(of_cgroup));
    }
    config.max_value_size = config.max_value_size.min(limit / 8);
    config.load.process_memory = Some(limit);
    keep_free_at_most(limit / 256);
    let budgets = budgets(config);
    budgets.follow(limit, 0);
    info!(
        memory_limit = limit,
        max_value_size = config.max_value_size,
        max_bytes_in_flight = budgets.replies.limit(),
        room_for_connections = budgets.connections.limit() / memory_for_connections(config, 1),
        "keeping the process within {}, from {}",
        size(limit),
        if config.has_memory_limit_of_cgroup() { "its cgroup" } else { "--memory-limit" },
    );
    if has_files_in_memory(config) {
        config.durability.snapshot_keep = 1;
        warn!(
            "the directory is on a tmpfs, whose files count against the cgroup's limit; keeping {} \
             of it for them, and only the newest snapshot",
            size(budgets.store.files.limit())
        );
    }
    Ok(())
}

/// The memory guard, if there is one, sizes them from then on.
pub(super) fn budgets(config: &Config) -> Budgets {
    Budgets::new(Demands {
        max_bytes_in_flight: config.load.max_bytes_in_flight,
        max_value_size: config.max_value_size,
        connections: config.load.max_connections.map(|count| memory_for_connections(config, count)),
        has_files_in_memory: has_files_in_memory(config),
        is_in_cluster: config.failover.cluster.is_some(),
    })
}

/// The directory need not exist yet.
fn has_files_in_memory(config: &Config) -> bool {
    #[cfg(target_os = "linux")]
    if let Some(path) = config.directory().filter(|_| config.has_memory_limit_of_cgroup()) {
        use nix::sys::statfs::{TMPFS_MAGIC, statfs};
        let path = std::path::absolute(path).unwrap_or_default();
        let volume = path.ancestors().find_map(|path| statfs(path).ok());
        return volume.is_some_and(|volume| volume.filesystem_type() == TMPFS_MAGIC);
    }
    let _ = config;
    false
}

/// Connections must leave descriptors for the snapshots, and for a take-over.
pub(super) fn fit_connections_to_descriptors(config: &mut Config, workers: &Workers) {
    let Ok(available) = rlimit::increase_nofile_limit(u64::MAX) else { return };
    let reserved = 32 + 4 * workers.count() as u64 + SPARE_CONNECTIONS as u64 + MAX_SCRAPERS;
    let fitting = available.saturating_sub(reserved).max(available / 8);
    if config.load.connection_limit(0) > fitting {
        warn!(available, fitting, "too few file descriptors for --max-connections; lowering it");
    }
    config.load.descriptors = Some(fitting);
}

/// Measures the process for the memory guard.
pub(super) struct Gauge {
    /// `None` if the flag gave the limit.
    cgroups: Option<Cgroups>,
    reading: Mutex<Reading>,
    budgets: Arc<Budgets>,
    workers: Arc<Workers>,
}

struct Reading {
    limit: u64,
    available: u64,
    due: Instant,
}

impl Gauge {
    /// `None` if there is no limit.
    pub fn new(config: &Config, budgets: &Arc<Budgets>, workers: &Arc<Workers>) -> Option<Self> {
        let limit = config.load.process_memory?;
        budgets.follow(limit, 0);
        Some(Self {
            cgroups: config.has_memory_limit_of_cgroup().then(Cgroups::of_this_process),
            reading: Mutex::new(Reading { limit, available: limit, due: Instant::now() }),
            budgets: budgets.clone(),
            workers: workers.clone(),
        })
    }

    /// Sockets and files have budgets, so within those they are no other process's.
    fn own(&self) -> Own {
        let Budgets { connections, replies, store, .. } = &*self.budgets;
        Own {
            anonymous: resident().unwrap_or_default().anonymous,
            tmpfs: Some(store.files.limit()).filter(|&it| it < Budget::UNLIMITED).unwrap_or(0),
            sockets: connections.limit() + replies.limit(),
        }
    }
}

impl Process for Gauge {
    fn usage(&self) -> Usage {
        let mut reading = self.reading.lock();
        if let Some(cgroups) = self.cgroups.as_ref().filter(|_| reading.due <= Instant::now()) {
            let before = self.own().anonymous;
            let own = || {
                let own = self.own();
                Own { anonymous: own.anonymous.max(before), ..own }
            };
            if let Some(allowed) = cgroups.allowed(own) {
                (reading.limit, reading.available) = (allowed.limit, allowed.available);
            }
            reading.due = Instant::now() + CGROUP_INTERVAL;
        }
        let Reading { limit, available, .. } = *reading;
        Usage { limit, available, resident: resident().unwrap_or_default().total }
    }

    fn trim(&self) {
        self.workers.release_memory_blocking();
    }
}
