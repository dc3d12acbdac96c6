//! The lines of `top` on memory, fullness, snapshots, the journal and the standby.

use std::cmp::Reverse;

use crate::cli::show::{duration, health};
use crate::rpc::proto::GetStatsResponse as Stats;
use crate::units::{count, size};

pub(super) const UNKNOWN: &str = "-";

/// A node that has answered.
pub(super) struct Node<'a> {
    /// Its place in the table, from 1.
    pub number: usize,
    pub stats: &'a Stats,
    pub evictions_a_second: u64,
}

pub(super) struct StateRow {
    pub name: &'static str,
    /// The node that it is about.
    pub number: usize,
    pub text: String,
    pub is_bad: bool,
}

/// Each line is about the node that is worst off in that respect.
pub(super) fn rows(nodes: &[Node<'_>]) -> impl Iterator<Item = StateRow> {
    let row = |name, worst: Option<&Node<'_>>, describe: fn(&Node<'_>) -> (String, bool)| {
        let (text, is_bad) = describe(worst?);
        Some(StateRow { name, number: worst?.number, text, is_bad })
    };
    let highest = |share: fn(&Stats) -> f64| {
        nodes.iter().max_by(|a, b| share(a.stats).total_cmp(&share(b.stats)))
    };
    let stalest = nodes.iter().max_by_key(|Node { stats, .. }| {
        (!stats.last_snapshot_error.is_empty(), Reverse(health::saved_at(stats)))
    });
    let longest = nodes
        .iter()
        .max_by_key(|it| it.stats.journal.as_ref().map(|it| (it.failing, it.size_bytes)));
    let in_clusters = nodes.iter().filter_map(|node| Some((node, node.stats.shard.as_ref()?)));
    let least_safe = in_clusters.max_by_key(|(_, shard)| shard.standby.is_empty()).map(|it| it.0);
    [
        row("memory", highest(memory_share), memory),
        row("cache", highest(Stats::fullness), cache),
        row("snapshot", stalest, snapshot),
        row("journal", longest, journal),
        row("cluster", least_safe, cluster),
    ]
    .into_iter()
    .flatten()
}

fn memory_share(stats: &Stats) -> f64 {
    match stats.memory_limit {
        Some(limit) => stats.resident_bytes() as f64 / limit as f64,
        None => stats.used_bytes() as f64 / stats.max_bytes() as f64,
    }
}

fn memory(Node { stats, .. }: &Node<'_>) -> (String, bool) {
    const WIDTH: usize = 16;
    let filled = (memory_share(stats).clamp(0.0, 1.0) * WIDTH as f64).round() as usize;
    let (meter, used) =
        ("█".repeat(filled) + &"░".repeat(WIDTH - filled), size(stats.used_bytes()));
    let text = match (stats.memory_limit, stats.resident_bytes.map(size)) {
        (Some(limit), Some(resident)) => {
            format!("{meter} {resident} of {}; entries {used}", size(limit))
        }
        (_, resident) => {
            let process = resident.map_or(String::new(), |it| format!("; process {it}"));
            format!("{meter} entries {used} of {}{process}", size(stats.max_bytes()))
        }
    };
    (text, health::is_nearly_out_of_memory(stats))
}

fn cache(Node { stats, evictions_a_second, .. }: &Node<'_>) -> (String, bool) {
    let oldest = stats.oldest_entry_age.and_then(|it| it.try_into().ok()).map(duration);
    let oldest = oldest.map_or(String::new(), |age| format!("; oldest unused for {age}"));
    let fullness = health::fullness(stats).unwrap_or(UNKNOWN.into());
    (format!("{fullness}; evicts {}/s{oldest}", count(*evictions_a_second)), false)
}

fn snapshot(Node { stats, .. }: &Node<'_>) -> (String, bool) {
    if !stats.last_snapshot_error.is_empty() {
        return (stats.last_snapshot_error.clone(), true);
    }
    let saved = health::saved_at(stats).zip(stats.last_snapshot.as_ref()).map(|(time, file)| {
        let age = duration(time.elapsed().unwrap_or_default());
        format!("saved {age} ago, {}", size(file.size_bytes()))
    });
    (saved.or_else(|| health::last_snapshot(stats)).unwrap_or("none yet".into()), false)
}

fn cluster(Node { stats, .. }: &Node<'_>) -> (String, bool) {
    let is_alone = stats.shard.as_ref().is_some_and(|shard| shard.standby.is_empty());
    (health::shard(stats).unwrap_or_default(), is_alone)
}

fn journal(Node { stats, .. }: &Node<'_>) -> (String, bool) {
    let is_failing = stats.journal.as_ref().is_some_and(|journal| journal.failing());
    (health::journal(stats).unwrap_or(UNKNOWN.into()), is_failing)
}
