//! The lines of `top` on memory, fullness, snapshots and the journal, for one node or several.

use crate::cli::format::duration;
use crate::cli::health::{self, sum};
use crate::rpc::proto::GetStatsResponse as Stats;
use crate::units::{count, size};

pub(super) const UNKNOWN: &str = "-";

/// A name, its text, and whether that is bad news.
type StateRow = (&'static str, String, bool);

pub(super) fn rows(all: &[&Stats], evictions: u64) -> [StateRow; 4] {
    [memory_row(all), cache_row(all, evictions), snapshot_row(all), journal_row(all)]
}

fn meter(share: f64) -> String {
    const WIDTH: usize = 16;
    let filled = (share.clamp(0.0, 1.0) * WIDTH as f64).round() as usize;
    "█".repeat(filled) + &"░".repeat(WIDTH - filled)
}

fn memory_row(all: &[&Stats]) -> StateRow {
    let (resident, used) =
        (sum(all, |it| it.resident_bytes), sum(all, |it| it.used_bytes).unwrap_or(0));
    let text = match (resident, sum(all, |it| it.memory_limit)) {
        (Some(resident), Some(limit)) => {
            let meter = meter(resident as f64 / limit as f64);
            format!("{meter} {} of {}; entries take {}", size(resident), size(limit), size(used))
        }
        (resident, _) => {
            let limit = sum(all, |it| it.max_bytes).unwrap_or(0);
            let process = resident.map_or(String::new(), |it| format!("; process {}", size(it)));
            format!(
                "{} entries {} of {}{process}",
                meter(used as f64 / limit as f64),
                size(used),
                size(limit)
            )
        }
    };
    ("memory", text, all.iter().any(|it| health::is_nearly_out_of_memory(it)))
}

/// Of the fullest node.
fn cache_row(all: &[&Stats], evictions: u64) -> StateRow {
    let fullest = all.iter().max_by(|a, b| a.fullness().total_cmp(&b.fullness()));
    let text = fullest.and_then(|stats| {
        let oldest = stats.oldest_entry_age.and_then(|it| it.try_into().ok()).map(duration);
        let oldest = oldest.map_or(String::new(), |age| format!("; oldest entry unused for {age}"));
        Some(format!("{}; evicts {}/s{oldest}", health::fullness(stats)?, count(evictions)))
    });
    ("cache", text.unwrap_or(UNKNOWN.into()), false)
}

/// Of the node that is worst off.
fn snapshot_row(all: &[&Stats]) -> StateRow {
    if let Some(failing) = all.iter().find(|it| !it.last_snapshot_error.is_empty()) {
        return ("snapshot", failing.last_snapshot_error.clone(), true);
    }
    let oldest = all.iter().min_by_key(|stats| health::saved_at(stats));
    let text = oldest.and_then(|stats| match health::saved_at(stats) {
        Some(time) => {
            let bytes = stats.last_snapshot.as_ref().map_or(0, |it| it.size_bytes());
            Some(format!(
                "saved {} ago, {}",
                duration(time.elapsed().unwrap_or_default()),
                size(bytes)
            ))
        }
        None => health::last_snapshot(stats),
    });
    ("snapshot", text.unwrap_or("none yet".into()), false)
}

/// Likewise.
fn journal_row(all: &[&Stats]) -> StateRow {
    let state = |stats: &Stats| stats.journal.as_ref().map(|it| (it.failing(), it.size_bytes()));
    let worst = all.iter().max_by_key(|stats| state(stats));
    let is_failing = worst.and_then(|stats| state(stats)).is_some_and(|(is_failing, _)| is_failing);
    (
        "journal",
        worst.and_then(|stats| health::journal(stats)).unwrap_or(UNKNOWN.into()),
        is_failing,
    )
}
