//! A node's state in a few words, for `stats` and `top`.

use std::time::{Duration, SystemTime};

use super::format::{percent, timestamp};
use crate::rpc::proto::GetStatsResponse as Stats;
use crate::units::size;

/// Of the memory limit. A server that has room to shed stays well below this.
const NEARLY_OUT_OF_MEMORY: f64 = 0.95;

/// What needs an operator now.
pub(crate) fn problems(stats: &Stats) -> Vec<&'static str> {
    [
        (!stats.missing_shards.is_empty(), "a shard is down"),
        (stats.journal.as_ref().is_some_and(|it| it.failing()), "writes are refused"),
        (!stats.last_snapshot_error.is_empty(), "saves are failing"),
        (is_nearly_out_of_memory(stats), "nearly out of memory"),
        (stats.shard.as_ref().is_some_and(|it| it.standby.is_empty()), "no standby"),
        (stats.shard.as_ref().is_some_and(|it| it.coordinator_failing()), "no coordinator"),
    ]
    .into_iter()
    .filter_map(|(holds, problem)| holds.then_some(problem))
    .collect()
}

pub(crate) fn is_nearly_out_of_memory(stats: &Stats) -> bool {
    let share = |limit| stats.resident_bytes() as f64 / limit as f64;
    stats.memory_limit.is_some_and(|limit| share(limit) > NEARLY_OUT_OF_MEMORY)
}

pub(crate) fn summary(problems: &[&str]) -> String {
    if problems.is_empty() { "ok".into() } else { problems.join(", ") }
}

/// `None` outside a cluster.
pub(crate) fn shard(stats: &Stats) -> Option<String> {
    let shard = stats.shard.as_ref()?;
    let standby = match shard.lag.and_then(|lag| lag.try_into().ok()) {
        _ if shard.standby.is_empty() => "no standby".into(),
        Some(time) => format!("standby {}, {} behind", shard.standby, lag(time)),
        None => format!("standby {}", shard.standby),
    };
    Some(format!("primary {}; {standby}", shard.primary))
}

pub(crate) fn lag(time: Duration) -> String {
    format!("{:.1} ms", 1000.0 * time.as_secs_f64())
}

pub(crate) fn fullness(stats: &Stats) -> Option<String> {
    Some(format!("{} of {}", percent(stats.fullness?), stats.nearest_limit))
}

pub(crate) fn journal(stats: &Stats) -> Option<String> {
    let journal = stats.journal.as_ref()?;
    Some(match &journal.mode[..] {
        mode if journal.failing() => format!("{mode}, failing"),
        "off" => "off".into(),
        mode => format!("{mode}, {}", size(journal.size_bytes())),
    })
}

pub(crate) fn last_snapshot(stats: &Stats) -> Option<String> {
    if stats.persistent == Some(false) {
        return Some("off (--no-persistence)".into());
    }
    saved_at(stats).map(timestamp)
}

pub(crate) fn saved_at(stats: &Stats) -> Option<SystemTime> {
    stats.last_snapshot.as_ref()?.created_at?.try_into().ok()
}
