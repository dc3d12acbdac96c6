//! `warmcache stats`.

use std::time::Duration;

use anyhow::Result;
use serde_json::{Value, json};

use super::admin::{created_at, snapshot_json};
use super::escape::escape;
use super::format::{percent, table};
use super::output::Output;
use super::remote::{DefaultTimeout, Remote};
use crate::rpc::proto::{GetStatsRequest, GetStatsResponse as Stats};
use crate::units::{count, size};

/// A figure that adds up over nodes: its name in JSON, where it is, and how it is shown.
type Figure = (&'static str, fn(&Stats) -> u64, fn(u64) -> String);

const FIGURES: [Figure; 10] = [
    ("size", Stats::size, count),
    ("max_capacity", Stats::max_capacity, count),
    ("used_bytes", Stats::used_bytes, size),
    ("max_bytes", Stats::max_bytes, size),
    ("requests", Stats::requests, count),
    ("hits", Stats::hits, count),
    ("null_hits", Stats::null_hits, count),
    ("misses", Stats::misses, count),
    ("evictions", Stats::evictions, count),
    ("expirations", Stats::expirations, count),
];

/// One column of the table, as JSON and as (row name, cell) pairs.
struct Column {
    json: Value,
    cells: Vec<(&'static str, String)>,
}

fn summed(nodes: &[&Stats]) -> Column {
    let sum = |figure: fn(&Stats) -> u64| {
        nodes.iter().map(|node| figure(node)).fold(0, u64::saturating_add)
    };
    let mut column = Column { json: json!({}), cells: Vec::new() };
    for (name, figure, show) in FIGURES {
        column.add(name, sum(figure).into(), show(sum(figure)));
    }
    let hit_rate = sum(Stats::hits) as f64 / sum(Stats::requests).max(1) as f64;
    column.add("hit_rate", hit_rate.into(), percent(hit_rate));
    column
}

fn of_node(stats: &Stats) -> Column {
    let mut column = summed(&[stats]);
    column.add("policy", stats.policy[..].into(), escape(&stats.policy).into());
    let uptime = stats.uptime.map_or(0, |uptime| uptime.seconds.unsigned_abs());
    column.json["uptime_seconds"] = uptime.into();
    column
        .cells
        .push(("uptime", humantime::format_duration(Duration::from_secs(uptime)).to_string()));
    let last = stats.last_snapshot.as_ref();
    column.add(
        "last_snapshot",
        last.map(snapshot_json).into(),
        last.and_then(created_at).unwrap_or("none".into()),
    );
    let error = Some(&stats.last_snapshot_error[..]).filter(|error| !error.is_empty());
    column.add("last_snapshot_error", error.into(), escape(error.unwrap_or("none")).into());
    column
}

impl Column {
    fn add(&mut self, name: &'static str, json: Value, text: String) {
        self.json[name] = json;
        self.cells.push((name, text));
    }
}

pub(super) async fn run(remote: Remote, output: &mut Output) -> Result<()> {
    let call = remote.each(DefaultTimeout::OneKey, async |node| {
        node.admin().get_stats(node.request(GetStatsRequest {}, None)).await
    });
    let (replies, outcome) = call.await.split();
    if replies.is_empty() {
        return outcome;
    }
    let nodes: Vec<_> = replies.iter().map(|(_, reply)| reply.get_ref()).collect();
    let mut columns: Vec<_> = nodes.iter().map(|stats| of_node(stats)).collect();
    let mut header = Vec::new();
    if remote.addresses.len() > 1 {
        // A sum that leaves a node out would mislead.
        let mut total = if outcome.is_ok() {
            summed(&nodes)
        } else {
            Column { json: json!({}), cells: Vec::new() }
        };
        header.push("");
        for (column, (address, _)) in columns.iter_mut().zip(&replies) {
            column.json["addr"] = address[..].into();
            header.push(address);
        }
        total.json["nodes"] = columns.iter().map(|column| column.json.clone()).collect();
        columns.push(total);
        header.push("total");
    }
    let row = |(index, (name, _)): (usize, &(&str, _))| {
        let cells = columns.iter().filter_map(|column| Some(column.cells.get(index)?.1.clone()));
        std::iter::once((*name).to_owned()).chain(cells).collect()
    };
    let numeric: Vec<_> = (1..header.len()).collect();
    let text = table(&header, &numeric, columns[0].cells.iter().enumerate().map(row));
    output.either(&columns[columns.len() - 1].json, text).and(outcome)
}
