//! The text of one scrape. All but the calls is read at that moment.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, UNIX_EPOCH};

use prometheus::{
    Gauge, IntCounter, IntCounterVec, IntGaugeVec, Opts, Registry, Result, TextEncoder,
};

use super::calls::RpcMetrics;
use crate::budget::Budget;
use crate::memory::{MemoryGuard, resident};
use crate::server::net::Admission;
use crate::server::process::VERSION;
use crate::store::{Stats, Store};

/// What a scrape reports on.
pub(crate) struct Sources<'a> {
    pub uptime: Duration,
    pub dropped_log_lines: u64,
    pub shutting_down: bool,
    pub forwarding: bool,
    pub memory: Option<&'a MemoryGuard>,
    pub admission: &'a Admission,
    pub calls: Option<&'a RpcMetrics>,
    pub cluster: Option<ClusterFigures>,
    /// Empty until the caches are restored.
    pub stores: Vec<Arc<Store>>,
}

/// How a cluster's node stands.
pub(crate) struct ClusterFigures {
    pub name: String,
    pub role: &'static str,
    /// On the primary: whether the record lists a standby.
    pub has_standby: Option<bool>,
    /// On a primary that sends its log: how far behind that is, and by how many bytes.
    pub lag: Option<(Duration, u64)>,
    pub is_coordinator_failing: bool,
    pub failovers: u64,
    pub dropped_standbys: u64,
    pub dropped_reads: u64,
    /// On a primary: its shard's id, and how many slots that has.
    pub shard: Option<(u32, u32)>,
    pub shards: usize,
    pub slots_to_move: u32,
    pub slots_taken: u64,
    pub failed_moves: u64,
}

/// With the label `cache`, if it is of a named cache.
struct Scrape(Registry, Option<String>);

impl Scrape {
    fn options(&self, name: &str, help: &str) -> Opts {
        self.1.iter().fold(Opts::new(name, help), |opts, cache| opts.const_label("cache", cache))
    }

    fn counter(&self, name: &str, help: &str, value: u64) -> Result<()> {
        let counter = IntCounter::with_opts(self.options(name, help))?;
        counter.inc_by(value);
        self.0.register(Box::new(counter))
    }

    fn gauge(&self, name: &str, help: &str, value: f64) -> Result<()> {
        let gauge = Gauge::with_opts(self.options(name, help))?;
        gauge.set(value);
        self.0.register(Box::new(gauge))
    }

    fn cache(&self, store: &Store) -> Result<()> {
        let dataset = store.dataset();
        let Stats { counters: stats, null_hits, writes, invalidations } = dataset.stats();
        let (limits, stripes) = (dataset.limits(), dataset.cache.raw().stripe_stats());
        self.counter("hits_total", "Gets that found their key.", stats.hits)?;
        self.counter("misses_total", "Gets that did not find their key.", stats.misses)?;
        self.counter("null_hits_total", "Hits on a stored null.", null_hits)?;
        self.counter(
            "writes_total",
            "Puts, removes, increments, TTL changes and invalidations.",
            writes,
        )?;
        self.counter("invalidated_tags_total", "Tags that were invalidated.", invalidations)?;
        self.counter("evictions_total", "Entries removed to make room.", stats.evictions)?;
        self.counter("expirations_total", "Entries whose TTL ran out.", stats.expirations)?;
        self.gauge("entries", "Entries held.", dataset.len() as f64)?;
        self.gauge("max_entries", "The limit on entries.", limits.max_capacity as f64)?;
        self.gauge(
            "used_bytes",
            "Keys, values, tags and their overhead.",
            dataset.used_bytes() as f64,
        )?;
        self.gauge("max_bytes", "The limit on used bytes.", limits.max_weight as f64)?;
        self.gauge("fullness_ratio", "The used part of the nearest limit.", dataset.fullness().1)?;
        if let Some(ceiling) = dataset.memory_ceiling() {
            let help = "How high used bytes can go at present within the memory limit.";
            self.gauge("memory_ceiling_bytes", help, ceiling as f64)?;
        }
        if let Some(age) = dataset.oldest_entry_age() {
            let help = "How long the least recently used entry has gone unused.";
            self.gauge("oldest_entry_age_seconds", help, age.as_secs_f64())?;
        }
        let leases = dataset.lease_stats();
        self.gauge("leases", "Leases held.", leases.held as f64)?;
        self.gauge("lease_key_bytes", "The size of their keys.", leases.key_bytes as f64)?;
        self.counter("leases_dropped_total", "Leases ended to make room.", leases.dropped)?;
        self.gauge("stripe_min_entries", "In the emptiest stripe.", stripes.fewest_entries as f64)?;
        self.gauge("stripe_max_entries", "In the fullest stripe.", stripes.most_entries as f64)?;
        self.counter("stripe_contentions_total", "Waits for a stripe's lock.", stripes.contentions)
    }

    fn durability(&self, store: &Store) -> Result<()> {
        let (saves, journal) = (store.files.snapshots.status(), store.files.journal_status());
        self.counter("snapshots_total", "Snapshots saved.", saves.saves)?;
        self.counter("snapshot_failures_total", "Saves that failed.", saves.failures)?;
        let (is_failing, took) = (saves.error.is_some(), saves.last_duration.as_secs_f64());
        self.gauge("snapshot_failing", "1 if the latest save failed.", is_failing.into())?;
        self.gauge("snapshot_duration_seconds", "How long the last good save took.", took)?;
        if let Some(last) = &saves.last {
            let age = last.created_at.unwrap_or(UNIX_EPOCH).elapsed().unwrap_or_default();
            self.gauge("snapshot_age_seconds", "Age of the last snapshot.", age.as_secs_f64())?;
            let size = last.size_bytes as f64;
            self.gauge("snapshot_size_bytes", "Size of the last snapshot.", size)?;
        }
        let size = journal.bytes as f64;
        self.gauge("journal_size_bytes", "Journal written since the last snapshot.", size)?;
        self.counter("journal_failures_total", "Appends that failed.", journal.failures)?;
        self.gauge("journal_failing", "1 while writes are refused.", journal.failing.into())
    }

    fn memory(&self, guard: Option<&MemoryGuard>) -> Result<()> {
        if let Some(resident) = resident() {
            self.gauge("resident_bytes", "The whole process's memory.", resident.total as f64)?;
        }
        let Some(guard) = guard else { return Ok(()) };
        self.gauge("memory_limit_bytes", "The limit on resident bytes.", guard.limit() as f64)
    }

    /// These go on after the cache has been handed over.
    fn losses(&self, store: &Store, has_memory_limit: bool) -> Result<()> {
        if has_memory_limit {
            let help = "Entries evicted because the memory ceiling came down.";
            self.counter("shed_entries_total", help, store.shed_entries.load(Relaxed))?;
        }
        let dropped = store.watchers().dropped();
        self.counter("watch_dropped_events_total", "Events that slow watchers missed.", dropped)
    }

    /// Budgets that have one name add up under it.
    fn limits<'a>(&self, budgets: impl Iterator<Item = &'a Arc<Budget>>) -> Result<()> {
        let used = IntGaugeVec::new(
            self.options("limit_used", "Use of each overload limit."),
            &["limit"],
        )?;
        let max = IntGaugeVec::new(self.options("limit_max", "Each overload limit."), &["limit"])?;
        let refusals = self.options("limit_refusals_total", "Refusals at each overload limit.");
        let refusals = IntCounterVec::new(refusals, &["limit"])?;
        for budget in budgets {
            let clamped = |value| i64::try_from(value).unwrap_or(i64::MAX);
            used.with_label_values(&[budget.name]).add(clamped(budget.used()));
            max.with_label_values(&[budget.name]).set(clamped(budget.limit()));
            refusals.with_label_values(&[budget.name]).inc_by(budget.refusals());
        }
        self.0.register(Box::new(used))?;
        self.0.register(Box::new(max))?;
        self.0.register(Box::new(refusals))
    }

    fn load(&self, admission: &Admission) -> Result<()> {
        let budgets = &admission.bytes.budgets;
        let shares = budgets.refusing().filter(|it| it.limit() < Budget::UNLIMITED);
        self.limits(
            admission
                .counts()
                .into_iter()
                .chain([&budgets.requests, &budgets.replies])
                .chain(shares),
        )?;
        let help = "Streams and connections that were ended because their peer stalled.";
        self.counter("stalls_ended_total", help, admission.bytes.stalls_ended.load(Relaxed))
    }

    fn cluster(&self, figures: &ClusterFigures) -> Result<()> {
        let role = Opts::new("cluster_role", "Always 1.").const_label("role", figures.role);
        let role = Gauge::with_opts(role.const_label("cluster", &figures.name))?;
        role.set(1.0);
        self.0.register(Box::new(role))?;
        if let Some(has_standby) = figures.has_standby {
            self.gauge("standby_in_sync", "1 if a standby could take over.", has_standby.into())?;
        }
        if let Some((lag, bytes)) = figures.lag {
            let help = "How long the log takes to be confirmed.";
            self.gauge("standby_lag_seconds", help, lag.as_secs_f64())?;
            self.gauge("standby_lag_bytes", "Log that is not confirmed.", bytes as f64)?;
        }
        if let Some((id, slots)) = figures.shard {
            let options = Opts::new("shard_slots", "The slots of the shard whose primary this is.");
            let gauge = Gauge::with_opts(options.const_label("shard", id.to_string()))?;
            gauge.set(slots.into());
            self.0.register(Box::new(gauge))?;
        }
        self.gauge("cluster_shards", "The shards in the record.", figures.shards as f64)?;
        let help = "Slots that have still to move, in the whole cluster.";
        self.gauge("cluster_slots_to_move", help, figures.slots_to_move.into())?;
        self.counter(
            "slots_taken_total",
            "Slots that this node took from other shards.",
            figures.slots_taken,
        )?;
        self.counter(
            "slot_move_failures_total",
            "Tries to take slots that failed.",
            figures.failed_moves,
        )?;
        let help = "1 while the record cannot be read, swapped or followed.";
        self.gauge("coordinator_failing", help, figures.is_coordinator_failing.into())?;
        let help = "Times that this node took over from a primary that was lost.";
        self.counter("failovers_total", help, figures.failovers)?;
        let help = "Standbys that were dropped as lost or slow.";
        self.counter("standby_drops_total", help, figures.dropped_standbys)?;
        let help = "Reads that the standby was not told of, since it was behind.";
        self.counter("standby_dropped_reads_total", help, figures.dropped_reads)
    }

    fn server(&self, sources: &Sources<'_>) -> Result<()> {
        let is_waiting = sources.cluster.as_ref().is_some_and(|it| it.role == "waiting");
        let serving = !(sources.stores.is_empty()
            || sources.forwarding
            || sources.shutting_down
            || is_waiting);
        self.gauge("serving", "1 once restored, until shutdown or a move.", serving.into())?;
        let help = "1 once the cache has moved to another server.";
        self.gauge("forwarding", help, sources.forwarding.into())?;
        self.gauge("uptime_seconds", "Time since the start.", sources.uptime.as_secs_f64())?;
        let help = "Log lines that standard error did not take.";
        self.counter("log_dropped_lines_total", help, sources.dropped_log_lines)?;
        let version = Opts::new("build_info", "Always 1.").const_label("version", VERSION);
        let version = Gauge::with_opts(version)?;
        version.set(1.0);
        self.0.register(Box::new(version))?;
        sources.cluster.iter().try_for_each(|figures| self.cluster(figures))?;
        self.memory(sources.memory)?;
        self.load(sources.admission)?;
        sources.calls.iter().try_for_each(|calls| calls.register(&self.0))
    }
}

pub(crate) fn render(sources: Sources<'_>) -> Result<String> {
    // A registry each, since one would refuse a metric that has the label in only some series.
    let begin =
        |cache| Registry::new_custom(Some("warmcache".into()), None).map(|it| Scrape(it, cache));
    let server = begin(None)?;
    server.server(&sources)?;
    let mut families = server.0.gather();
    for store in &sources.stores {
        let scrape =
            begin(Some(store.name()).filter(|it| !it.is_default()).map(ToString::to_string))?;
        scrape.losses(store, sources.memory.is_some())?;
        scrape.limits([&store.watches, &store.listings].into_iter())?;
        if !sources.forwarding {
            scrape.cache(store)?;
            scrape.durability(store)?;
        }
        for mut family in scrape.0.gather() {
            match families.binary_search_by(|it| it.name().cmp(family.name())) {
                Ok(index) => families[index].mut_metric().extend(family.take_metric()),
                Err(index) => families.insert(index, family),
            }
        }
    }
    TextEncoder::new().encode_to_string(&families)
}
