//! The commands that change nodes, and that list their snapshots.

use std::time::SystemTime;

use anyhow::Result;
use clap::{ArgGroup, Args};
use serde_json::{Value, json};

use super::confirm::Confirm;
use super::escape::escape;
use super::format::{table, timestamp};
use super::output::Output;
use super::progress::spinner;
use super::remote::{DefaultTimeout, Remote};
use crate::input::values;
use crate::rpc::proto::{self, GetStatsResponse as Stats};
use crate::units::{self, count, size};

#[derive(Args)]
#[command(group = ArgGroup::new("limits").required(true).multiple(true))]
pub(super) struct Resize {
    /// The most entries to hold
    #[arg(group = "limits", value_name = "N", value_parser = values::count)]
    entries: Option<u64>,
    /// The same, by the name that serve gives it
    #[arg(long, group = "limits", value_name = "N", value_parser = values::count, conflicts_with = "entries")]
    max_capacity: Option<u64>,
    /// The most memory for entries, such as 512MiB
    #[arg(long, group = "limits", value_name = "SIZE", value_parser = values::size)]
    max_bytes: Option<u64>,
    #[command(flatten)]
    confirm: Confirm,
}

impl Resize {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let max_capacity = self.entries.or(self.max_capacity);
        let request = proto::SetMaxCapacityRequest { max_capacity, max_bytes: self.max_bytes };
        self.confirm.ask(&remote, |stats| effect_of_resize(request, stats)).await?;
        let call = remote.each(DefaultTimeout::WholeCache, async |node| {
            node.admin().set_max_capacity(node.request(request, None)).await
        });
        spinning("resizing", call).await.print(output, |reply| {
            let (evicted, entries) = (reply.evicted(), reply.size());
            let (max_capacity, max_bytes) = (reply.max_capacity(), reply.max_bytes());
            let text = format!(
                "limits are {} and {}; evicted {}, holding {}",
                units::entries(max_capacity), size(max_bytes), count(evicted), count(entries)
            );
            let json = json!({
                "evicted": evicted, "size": entries, "max_capacity": max_capacity, "max_bytes": max_bytes,
            });
            (json, text)
        })
    }
}

fn effect_of_resize(request: proto::SetMaxCapacityRequest, stats: &Stats) -> String {
    let proto::SetMaxCapacityRequest { max_capacity, max_bytes } = request;
    let changes = [
        max_capacity
            .map(|new| format!("{} to {}", count(stats.max_capacity()), units::entries(new))),
        max_bytes.map(|new| format!("{} to {}", size(stats.max_bytes()), size(new))),
    ];
    let changes: Vec<_> = changes.into_iter().flatten().collect();
    let fitting = max_bytes.map_or(u64::MAX, |bytes| {
        (bytes as f64 / stats.used_bytes().max(1) as f64 * stats.size() as f64) as u64
    });
    let evicted = stats.size().saturating_sub(fitting.min(max_capacity.unwrap_or(u64::MAX)));
    let effect = match evicted {
        0 => "evicts nothing".into(),
        _ => format!("evicts about {} of its {}", count(evicted), units::entries(stats.size())),
    };
    let hint = match (max_bytes, stats.memory_ceiling_bytes) {
        (None, _) => " To limit its memory, use --max-bytes.".into(),
        (Some(bytes), Some(ceiling)) if bytes > ceiling => {
            format!(" Its memory limit leaves room for only about {}.", size(ceiling))
        }
        _ if max_capacity.is_none() && stats.size() > 0 && fitting > stats.max_capacity() => {
            format!(" It will reach its limit of {} first.", units::entries(stats.max_capacity()))
        }
        _ => String::new(),
    };
    format!("this changes its limit from {}, and {effect}.{hint}", changes.join(" and from "))
}

pub(super) fn contents(stats: &Stats) -> String {
    format!("{} ({})", units::entries(stats.size()), size(stats.used_bytes()))
}

#[derive(Args)]
pub(super) struct Clear {
    /// Only keys that start with this
    #[arg(long, value_parser = clap::builder::NonEmptyStringValueParser::new())]
    prefix: Option<String>,
    #[command(flatten)]
    confirm: Confirm,
}

impl Clear {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let effect = |stats: &Stats| match &self.prefix {
            None => format!("this removes all of its {}.", contents(stats)),
            Some(prefix) => format!(
                "of its {}, this removes those whose keys begin with {prefix:?}.",
                units::entries(stats.size())
            ),
        };
        self.confirm.ask(&remote, effect).await?;
        let request =
            proto::ClearRequest { prefix: self.prefix.unwrap_or_default(), ..Default::default() };
        let call = remote.each(DefaultTimeout::WholeCache, async |node| {
            node.admin().clear(node.request(request.clone(), None)).await
        });
        spinning("clearing", call).await.print(output, |reply| {
            (
                json!({ "removed": reply.removed() }),
                format!("removed {}", units::entries(reply.removed())),
            )
        })
    }
}

pub(super) async fn save(remote: Remote, output: &mut Output) -> Result<()> {
    let call = remote.each(DefaultTimeout::WholeCache, async |node| {
        node.admin().save_snapshot(node.request(proto::SaveSnapshotRequest {}, None)).await
    });
    spinning("saving", call).await.print(output, |reply| done("saved", reply.snapshot))
}

pub(super) async fn snapshots(remote: Remote, output: &mut Output) -> Result<()> {
    let call = remote.each(DefaultTimeout::OneKey, async |node| {
        node.admin().list_snapshots(node.request(proto::ListSnapshotsRequest {}, None)).await
    });
    call.await.print(output, |reply| {
        let row = |info: &proto::SnapshotInfo| {
            let entries = info.entries.map_or("unreadable".into(), count);
            let created = created_at(info).unwrap_or_default();
            vec![escape(&info.name).into(), entries, size(info.size_bytes()), created]
        };
        let text = table(
            &["name", "entries", "size", "created"],
            &[1, 2],
            reply.snapshots.iter().map(row),
        );
        (
            json!({ "snapshots": reply.snapshots.iter().map(snapshot_json).collect::<Vec<_>>() }),
            text,
        )
    })
}

pub(super) async fn spinning<T>(message: &'static str, work: impl Future<Output = T>) -> T {
    let _spinner = spinner(message);
    work.await
}

pub(super) fn done(verb: &str, snapshot: Option<proto::SnapshotInfo>) -> (Value, String) {
    let info = snapshot.unwrap_or_default();
    let (name, entries, bytes) =
        (escape(&info.name), units::entries(info.entries()), size(info.size_bytes()));
    (snapshot_json(&info), format!("{verb} {name}: {entries}, {bytes}"))
}

pub(super) fn created_at(info: &proto::SnapshotInfo) -> Option<String> {
    SystemTime::try_from(info.created_at?).ok().map(timestamp)
}

pub(super) fn snapshot_json(info: &proto::SnapshotInfo) -> Value {
    let proto::SnapshotInfo { name, entries, size_bytes, .. } = info;
    json!({ "name": name, "entries": entries, "size_bytes": size_bytes, "created_at": created_at(info) })
}
