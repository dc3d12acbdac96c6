//! The parts of replies that several commands show: entries, snapshots and outcomes.

use std::time::{Duration, SystemTime};

use anyhow::Result;
use base64::prelude::{BASE64_STANDARD, Engine};
use serde_json::{Value, json};

use super::escape::escape;
use super::failure::Failure;
use super::format::{duration, timestamp};
use super::output::Output;
use crate::rpc::proto::{self, GetStatsResponse as Stats, entry};
use crate::units::{self, size};

/// Adds an entry's payload and TTL to a JSON object, under the names that the API gives them.
pub(crate) fn add_entry(json: &mut Value, entry: &proto::Entry) {
    match &entry.payload {
        Some(entry::Payload::Text(text)) => json["text"] = text[..].into(),
        Some(entry::Payload::Value(bytes)) => json["value"] = BASE64_STANDARD.encode(bytes).into(),
        Some(entry::Payload::IsNull(_)) => json["is_null"] = true.into(),
        None => {}
    }
    if let Some(ttl) = entry.ttl.and_then(|ttl| Duration::try_from(ttl).ok()) {
        json["ttl_seconds"] = ttl.as_secs_f64().into();
    }
}

pub(crate) fn key_json(info: &proto::KeyInfo) -> Value {
    let mut json = json!({ "key": info.key, "bytes": info.bytes });
    add_entry(&mut json, &proto::Entry { ttl: info.ttl, ..Default::default() });
    json
}

pub(crate) fn time_left(info: &proto::KeyInfo) -> String {
    info.ttl.and_then(|ttl| ttl.try_into().ok()).map_or("never".into(), duration)
}

/// A payload on one line that is safe for a terminal.
pub(crate) fn on_one_line(payload: &entry::Payload) -> String {
    match payload {
        entry::Payload::Text(text) => escape(text).into_owned(),
        entry::Payload::Value(bytes) => bytes.escape_ascii().to_string(),
        entry::Payload::IsNull(_) => "(null)".into(),
    }
}

/// Prints the JSON if that was asked for, and fails with `otherwise` unless `done`.
pub(crate) fn conclude(
    output: &mut Output,
    json: &Value,
    done: bool,
    otherwise: &'static str,
) -> Result<()> {
    if output.json {
        output.either(json, "")?;
    }
    if done { Ok(()) } else { Err(Failure::NotFoundOrUnmet(otherwise).into()) }
}

pub(crate) const NOT_FOUND: &str = "the key is not in the cache";

pub(crate) fn contents(stats: &Stats) -> String {
    format!("{} ({})", units::entries(stats.size()), size(stats.used_bytes()))
}

pub(crate) fn done(verb: &str, snapshot: Option<proto::SnapshotInfo>) -> (Value, String) {
    let info = snapshot.unwrap_or_default();
    let (name, entries, bytes) =
        (escape(&info.name), units::entries(info.entries()), size(info.size_bytes()));
    (snapshot_json(&info), format!("{}: {entries}, {bytes}", format!("{verb} {name}").trim_end()))
}

pub(crate) fn created_at(info: &proto::SnapshotInfo) -> Option<String> {
    SystemTime::try_from(info.created_at?).ok().map(timestamp)
}

pub(crate) fn snapshot_json(info: &proto::SnapshotInfo) -> Value {
    let proto::SnapshotInfo { name, entries, size_bytes, .. } = info;
    let mut json = json!({ "name": name, "entries": entries, "size_bytes": size_bytes, "created_at": created_at(info) });
    if let Some(shard) = info.shard {
        json["shard"] = shard.into();
    }
    json
}
