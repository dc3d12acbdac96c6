//! The machine's limits on memory and descriptors: fitting the flags to them, and measuring the
//! memory for `crate::memory`.

use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use parking_lot::Mutex;
use tracing::{info, warn};

use super::metrics::MAX_SCRAPERS;
use super::net::{Admission, SPARE_CONNECTIONS};
use super::process::{Config, Workers};
use crate::memory::{Cgroups, Process, Usage, keep_free_at_most, resident};
use crate::units::size;

/// Beside a value, in the message that brings it.
const MESSAGE_ALLOWANCE: u64 = 1 << 20;
/// How often the cgroup is read again. Its limit can change, and so can what others use of it.
const CGROUP_INTERVAL: Duration = Duration::from_millis(100);

/// Finds the limit, and lowers the flags that could otherwise take all of it.
pub(super) fn fit_flags_to_memory(config: &mut Config) -> Result<()> {
    let of_cgroup = Cgroups::of_this_process().tightest().map(|group| group.limit);
    let Some(limit) = config.memory_limit.or(of_cgroup) else { return Ok(()) };
    ensure!(resident().is_some(), "a memory limit needs Linux, with /proc mounted");
    if let Some(of_cgroup) = of_cgroup.filter(|&of_cgroup| of_cgroup < limit) {
        warn!("--memory-limit is above the cgroup's {}, where the kernel kills", size(of_cgroup));
    }
    config.max_value_size = config.max_value_size.min(limit / 8);
    let load = &mut config.load;
    let in_flight = (limit / 16).max(config.max_value_size + MESSAGE_ALLOWANCE);
    load.max_bytes_in_flight = load.max_bytes_in_flight.min(in_flight);
    load.process_memory = Some(limit);
    keep_free_at_most(limit / 256);
    info!(
        memory_limit = limit,
        max_value_size = config.max_value_size,
        max_bytes_in_flight = config.load.max_bytes_in_flight,
        "keeping the process within {}, from {}",
        size(limit),
        if config.has_memory_limit_of_cgroup() { "its cgroup" } else { "--memory-limit" },
    );
    Ok(())
}

/// Connections must leave descriptors for the snapshots, and for a take-over.
pub(super) fn fit_connections_to_descriptors(config: &mut Config, workers: &Workers) {
    let Ok(available) = rlimit::increase_nofile_limit(u64::MAX) else { return };
    let reserved = 32 + 4 * workers.count() as u64 + SPARE_CONNECTIONS as u64 + MAX_SCRAPERS;
    let fitting = available.saturating_sub(reserved).max(available / 8);
    if config.load.max_connections > fitting {
        warn!(available, fitting, "too few file descriptors for --max-connections; lowering it");
        config.load.max_connections = fitting;
    }
}

/// Measures the process for the memory guard.
pub(super) struct Gauge {
    /// `None` if the flag gave the limit.
    cgroups: Option<Cgroups>,
    reading: Mutex<Reading>,
    admission: Arc<Admission>,
    workers: Arc<Workers>,
}

#[derive(Clone, Copy)]
struct Reading {
    limit: u64,
    used_by_others: u64,
    due: Instant,
}

impl Gauge {
    /// `None` if there is no limit.
    pub fn new(
        config: &Config,
        admission: &Arc<Admission>,
        workers: &Arc<Workers>,
    ) -> Option<Self> {
        let limit = config.load.process_memory?;
        Some(Self {
            cgroups: config.has_memory_limit_of_cgroup().then(Cgroups::of_this_process),
            reading: Mutex::new(Reading { limit, used_by_others: 0, due: Instant::now() }),
            admission: admission.clone(),
            workers: workers.clone(),
        })
    }

    fn reading(&self) -> Reading {
        let mut reading = self.reading.lock();
        if let Some(cgroups) = self.cgroups.as_ref().filter(|_| reading.due <= Instant::now()) {
            let own = || resident().unwrap_or_default().anonymous;
            let (before, group) = (own(), cgroups.tightest());
            if let Some(group) = group {
                reading.limit = group.limit;
                reading.used_by_others = group.used.saturating_sub(before.max(own()));
            }
            reading.due = Instant::now() + CGROUP_INTERVAL;
        }
        *reading
    }
}

impl Process for Gauge {
    fn limit(&self) -> u64 {
        self.reading().limit
    }

    fn usage(&self) -> Usage {
        let (Reading { limit, used_by_others, .. }, bytes) =
            (self.reading(), &self.admission.bytes);
        Usage {
            limit,
            used: resident().unwrap_or_default().total + used_by_others,
            in_flight_limit: bytes.budget.limit + bytes.overdraft,
            in_flight: bytes.budget.used(),
        }
    }

    fn trim(&self) {
        self.workers.release_memory_blocking();
    }
}
