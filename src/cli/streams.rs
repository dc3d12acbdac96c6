//! The commands that read a stream: `keys`, `watch` and `backup`.

use std::io::{Seek, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use futures_util::{FutureExt, StreamExt, stream};
use serde_json::json;

use super::entries::{add_entry, on_one_line};
use super::escape::to_json;
use super::failure::Failure;
use super::output::Output;
use super::progress::byte_progress;
use super::remote::{DefaultTimeout, Remote};
use crate::input::values;
use crate::persist::disk::replace_snapshot_file;
use crate::persist::snapshot::Reader;
use crate::rpc::proto;
use crate::units::{self, size};

#[derive(Args)]
pub(super) struct Keys {
    /// Only keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// At most this many from each node
    #[arg(long, value_name = "N", value_parser = values::count)]
    limit: Option<u64>,
}

impl Keys {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let request =
            proto::ListKeysRequest { prefix: self.prefix, limit: self.limit.unwrap_or(0) };
        // One JSON array, written as the keys come.
        let mut before_key = "[";
        for address in &remote.addresses {
            let node = remote.connect(address).await?;
            let mut admin = node.admin();
            let call = admin.list_keys(node.request(request.clone(), None));
            let mut chunks = remote.wait(DefaultTimeout::OneKey, call).await?.into_inner();
            while let Some(chunk) =
                remote.wait(DefaultTimeout::WholeCache, chunks.message()).await?
            {
                for key in &chunk.keys {
                    if output.json {
                        output.bytes(std::mem::replace(&mut before_key, ",\n").as_bytes())?;
                        output.bytes(to_json(key)?.as_bytes())?;
                    } else {
                        output.line(output.shown(key))?;
                    }
                }
            }
        }
        if output.json {
            output.line(if before_key == "[" { "[]" } else { "]" })?;
        }
        Ok(())
    }
}

#[derive(Args)]
pub(super) struct Watch {
    /// Only keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// Print the values too
    #[arg(long)]
    values: bool,
}

impl Watch {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let request =
            proto::WatchRequest { prefix: self.prefix, include_values: self.values, as_text: true };
        let call = remote.each(DefaultTimeout::OneKey, async |node| {
            node.cache().watch(node.request(request.clone(), None)).await
        });
        let nodes = call.await.all()?;
        let _ = writeln!(std::io::stderr(), "watching {}", remote.addresses.join(", "));
        let several = nodes.len() > 1;
        let mut events = stream::select_all(nodes.into_iter().map(|(address, events)| {
            let ended = stream::iter([Err(tonic::Status::unavailable("the watch has ended"))]);
            events.into_inner().chain(ended).map(move |event| (address.clone(), event))
        }));
        loop {
            let next = match events.next().now_or_never() {
                Some(next) => next,
                None => {
                    output.flush()?;
                    events.next().await
                }
            };
            let Some((address, event)) = next else { return Ok(()) };
            let event = event.map_err(Failure::from).with_context(|| address.clone())?;
            print_event(output, several.then_some(&address), &event)?;
        }
    }
}

fn print_event(
    output: &mut Output,
    address: Option<&String>,
    event: &proto::WatchResponse,
) -> Result<()> {
    let mut lines = Vec::new();
    if event.dropped > 0 {
        lines.push((
            json!({ "dropped": event.dropped }),
            format!("(missed {} events)", event.dropped),
        ));
    }
    if let Some(entry) = &event.entry {
        let cause = event.cause().as_str_name().trim_start_matches("REMOVAL_CAUSE_").to_lowercase();
        let mut json = json!({ "cause": cause, "key": entry.key });
        add_entry(&mut json, entry);
        let value =
            entry.payload.as_ref().map_or(String::new(), |it| format!("\t{}", on_one_line(it)));
        lines.push((json, format!("{cause}\t{}{value}", output.shown(&entry.key))));
    }
    for (mut json, mut text) in lines {
        if let Some(address) = address {
            json["addr"] = address[..].into();
            text = format!("{address}\t{text}");
        }
        output.either(&json, text)?;
    }
    Ok(())
}

#[derive(Args)]
pub(super) struct Backup {
    /// Where to put it; written only once the whole download has passed its checksums
    file: PathBuf,
}

impl Backup {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        if let Ok(existing) = std::fs::File::open(&self.file) {
            // An earlier backup may be replaced; anything else is more likely a slip.
            Reader::open(existing).ok().with_context(|| {
                format!("{} exists, and is not a snapshot", self.file.display())
            })?;
        }
        let node = remote.only().await?;
        let mut admin = node.admin();
        let call = admin.export_snapshot(node.request(proto::ExportSnapshotRequest {}, None));
        let mut chunks = remote.wait(DefaultTimeout::OneKey, call).await?.into_inner();
        let (path, runtime) = (self.file.clone(), tokio::runtime::Handle::current());
        let download = move |file: &mut std::fs::File| -> Result<_> {
            let progress = byte_progress("downloading", None);
            while let Some(message) =
                runtime.block_on(remote.wait(DefaultTimeout::WholeCache, chunks.message()))?
            {
                progress
                    .wrap_write(&mut *file)
                    .write_all(&message.chunk)
                    .context("cannot write the backup")?;
            }
            file.rewind()?;
            let reader = Reader::open(file)?;
            let entries = reader.header.entries;
            reader.check_blocks()?;
            Ok((entries, progress.position()))
        };
        let (entries, bytes) =
            tokio::task::spawn_blocking(move || replace_snapshot_file(&path, download)).await??;
        let file = self.file.display().to_string();
        let text = format!("wrote {file}: {}, {}", units::entries(entries), size(bytes));
        output.either(&json!({ "file": file, "entries": entries, "size_bytes": bytes }), text)
    }
}
