//! `warmcache stats`.

use super::prelude::*;

/// A figure that adds up over nodes: its name in JSON, where it is, and how it is shown.
type Figure = (&'static str, fn(&Stats) -> Option<u64>, fn(u64) -> String);

const FIGURES: [Figure; 17] = [
    ("size", |it| it.size, count),
    ("max_capacity", |it| it.max_capacity, count),
    ("used_bytes", |it| it.used_bytes, size),
    ("max_bytes", |it| it.max_bytes, size),
    ("resident_bytes", |it| it.resident_bytes, size),
    ("memory_limit", |it| it.memory_limit, size),
    ("memory_ceiling_bytes", |it| it.memory_ceiling_bytes, size),
    ("connections", |it| it.connections, count),
    ("writes", |it| it.writes, count),
    ("requests", |it| it.requests, count),
    ("hits", |it| it.hits, count),
    ("null_hits", |it| it.null_hits, count),
    ("misses", |it| it.misses, count),
    ("evictions", |it| it.evictions, count),
    ("shed_entries", |it| it.shed_entries, count),
    ("expirations", |it| it.expirations, count),
    ("invalidated_tags", |it| it.invalidated_tags, count),
];

/// A cache's own token is not told these.
const OF_SERVER: [&str; 3] = ["resident_bytes", "memory_limit", "connections"];

/// For what a node does not have, or is too old to tell.
const NONE: &str = "none";

/// One column of the table, as JSON and as (row name, cell) pairs.
struct Column {
    json: Value,
    cells: Vec<(&'static str, String)>,
}

fn summed(nodes: &[&Stats]) -> Column {
    let sum = |figure: fn(&Stats) -> Option<u64>| {
        nodes.iter().try_fold(0, |sum: u64, node| Some(sum.saturating_add(figure(node)?)))
    };
    let mut column = Column { json: json!({}), cells: Vec::new() };
    let is_for_owner = nodes.iter().any(|it| !it.cache.is_empty() && it.named_caches.is_none());
    for (name, figure, show) in FIGURES {
        let hidden = (is_for_owner && OF_SERVER.contains(&name)).then(|| "admin only".into());
        column.add(name, sum(figure).into(), hidden.or(sum(figure).map(show)));
    }
    let (hits, requests) = (sum(|it| it.hits).unwrap_or(0), sum(|it| it.requests).unwrap_or(0));
    let hit_rate = hits as f64 / requests.max(1) as f64;
    column.add("hit_rate", hit_rate.into(), Some(percent(hit_rate)));
    column
}

fn of_node(stats: &Stats) -> Column {
    let text = |text: &str| Some(text.to_owned()).filter(|text| !text.is_empty());
    let mut column = summed(&[stats]);
    column.add("fullness", stats.fullness.into(), health::fullness(stats));
    column.json["nearest_limit"] = text(&stats.nearest_limit).into();
    column.add_time("oldest_entry_age", stats.oldest_entry_age);
    column.add("policy", stats.policy[..].into(), text(&stats.policy));
    column.add_time("default_ttl", stats.default_ttl);
    column.add("cache", text(&stats.cache).into(), text(&stats.cache));
    column.add("version", text(&stats.version).into(), text(&stats.version));
    column.add_time("uptime", stats.uptime);
    let journal = stats.journal.as_ref().map(|journal| {
        json!({ "mode": journal.mode, "size_bytes": journal.size_bytes, "failing": journal.failing })
    });
    column.add("journal", journal.into(), health::journal(stats));
    let last = stats.last_snapshot.as_ref().map(snapshot_json);
    column.add("last_snapshot", last.into(), health::last_snapshot(stats));
    let error = text(&stats.last_snapshot_error);
    column.add("last_snapshot_error", error.clone().into(), error);
    column.json["persistent"] = stats.persistent.into();
    column.json["dropped_log_lines"] = stats.dropped_log_lines.into();
    column.add("forwards_to", text(&stats.forwards_to).into(), text(&stats.forwards_to));
    if let Some(shard) = &stats.shard {
        column.json["shard"] = json!({ "primary": shard.primary, "standby": text(&shard.standby) });
    }
    let missing: String = stats.missing_shards.iter().map(|it| format!(", without {it}")).collect();
    column.add(
        "shards",
        stats.shards.into(),
        stats.shards.map(|count| format!("{count}{missing}")),
    );
    column.json["missing_shards"] = stats.missing_shards.clone().into();
    let problems = health::problems(stats);
    column.cells.push(("health", health::summary(&problems)));
    column.json["problems"] = problems.into();
    column
}

impl Column {
    fn add(&mut self, name: &'static str, json: Value, text: Option<String>) {
        self.json[name] = json;
        self.cells.push((name, escape(text.as_deref().unwrap_or(NONE)).into()));
    }

    fn add_time(&mut self, name: &'static str, time: Option<prost_types::Duration>) {
        let seconds = time.map(|time| time.seconds.unsigned_abs());
        self.json[format!("{name}_seconds")] = seconds.into();
        self.cells
            .push((name, seconds.map_or(NONE.into(), |it| duration(Duration::from_secs(it)))));
    }
}

pub(super) async fn run(remote: Remote, output: &mut Output) -> Result<()> {
    let (replies, outcome) = remote.stats().await.split();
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
    let mut text = table(&header, &numeric, columns[0].cells.iter().enumerate().map(row));
    let mut json = columns[columns.len() - 1].json.clone();
    let is_whole = outcome.is_ok() && nodes.iter().all(|it| it.missing_shards.is_empty());
    if is_whole && remote.cache.is_none() && nodes.iter().any(|it| it.named_caches() > 0) {
        let listed = remote.caches().await.all()?.into_iter();
        let caches = sum_caches(listed.flat_map(|(_, reply)| reply.into_inner().caches));
        json["caches"] = caches_json(&caches);
        text = format!("{text}\n\n{}", caches_table(&caches));
    }
    output.either(&json, text).and(outcome)
}
