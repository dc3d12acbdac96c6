//! The commands on one key. They label each request with its slot, so they work through a proxy.

use std::io::{IsTerminal, Read};
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use base64::Engine;
use base64::prelude::BASE64_STANDARD;
use clap::Args;
use serde_json::{Value, json};

use super::escape::escape;
use super::failure::Failure;
use super::output::Output;
use super::progress::open_with_progress;
use super::remote::{DefaultTimeout, Remote};
use crate::input::values;
use crate::rpc::proto::{self, condition::Kind, entry, put_request};
use crate::rpc::{MAX_MESSAGE_LEN, duration_to_proto};
use crate::slot::slot;

/// Adds an entry's payload and TTL to a JSON object, under the names that the API gives them.
pub(super) fn add_entry(json: &mut Value, entry: &proto::Entry) {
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

/// A payload on one line that is safe for a terminal.
pub(super) fn on_one_line(payload: &entry::Payload) -> String {
    match payload {
        entry::Payload::Text(text) => escape(text).into_owned(),
        entry::Payload::Value(bytes) => bytes.escape_ascii().to_string(),
        entry::Payload::IsNull(_) => "(null)".into(),
    }
}

/// Prints the JSON if that was asked for, and fails with `otherwise` unless `done`.
pub(super) fn conclude(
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

const NOT_FOUND: &str = "the key is not in the cache";

#[derive(Args)]
pub(super) struct Get {
    key: String,
    /// Neither promote the entry nor count a hit or a miss
    #[arg(long)]
    peek: bool,
    /// On a hit, leave the entry at least this long to live
    #[arg(long, value_name = "TIME", value_parser = values::time, conflicts_with = "peek")]
    extend_ttl: Option<Duration>,
    /// On a miss, ask for the right to fill the key for this long, and print its token
    #[arg(long, value_name = "TIME", value_parser = values::time, conflicts_with = "peek")]
    lease: Option<Duration>,
    /// Ask for the lease on a hit too, once less than this is left; the token is in the JSON
    #[arg(long, value_name = "TIME", value_parser = values::time, requires = "lease")]
    refresh_before: Option<Duration>,
    /// If another caller holds the lease, wait this long for the value or the lease
    #[arg(long, value_name = "TIME", value_parser = values::timeout, requires = "lease")]
    wait: Option<Duration>,
}

impl Get {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        if self.refresh_before.is_some() && !output.json {
            let message = "--refresh-before needs --json, to print a value and a token together";
            return Err(Failure::Usage(message.into()).into());
        }
        let (node, slot) = (remote.only().await?, slot(&self.key, remote.slots));
        let mut json = json!({ "key": self.key });
        let request = proto::GetRequest {
            key: self.key,
            peek: self.peek,
            as_text: true,
            extend_ttl: self.extend_ttl.map(duration_to_proto),
            lease: self.lease.map(duration_to_proto),
            refresh_before: self.refresh_before.map(duration_to_proto),
            wait: self.wait.map(duration_to_proto),
        };
        let reply = remote
            .allowing(self.wait.unwrap_or_default())
            .wait(DefaultTimeout::OneKey, node.cache().get(node.request(request, Some(slot))))
            .await?;
        let proto::GetResponse { found, entry, lease_token, loading } = reply.into_inner();
        json["found"] = found.into();
        if self.lease.is_some() {
            json["loading"] = loading.into();
        }
        let mut otherwise = if loading { "another caller is loading the key" } else { NOT_FOUND };
        if lease_token != 0 {
            // As text, since JSON's readers round numbers of this size.
            json["lease_token"] = lease_token.to_string().into();
            otherwise = "the key is not in the cache; fill it with `put --if-lease TOKEN`";
            if !output.json {
                output.line(lease_token)?;
            }
        }
        let entry = entry.unwrap_or_default();
        match &entry.payload {
            _ if output.json => add_entry(&mut json, &entry),
            Some(entry::Payload::Text(text)) if output.is_terminal => {
                text.split_terminator('\n').try_for_each(|line| output.line(escape(line)))?;
            }
            Some(payload) if output.is_terminal => output.line(on_one_line(payload))?,
            // A program gets exactly the bytes, with nothing added.
            Some(entry::Payload::Text(text)) => output.bytes(text.as_bytes())?,
            Some(entry::Payload::Value(bytes)) => output.bytes(bytes)?,
            Some(entry::Payload::IsNull(_)) | None => {}
        }
        conclude(output, &json, found, otherwise)
    }
}

#[derive(Args)]
pub(super) struct Put {
    key: String,
    /// The value; standard input if it is - or left out
    #[arg(group = "payload", allow_negative_numbers = true)]
    value: Option<std::ffi::OsString>,
    /// Take the value from this file, byte for byte
    #[arg(long, group = "payload", value_name = "FILE")]
    file: Option<PathBuf>,
    /// Store "known to have no value"
    #[arg(long, group = "payload")]
    null: bool,
    /// How long the entry lives
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    ttl: Option<Duration>,
    /// Leave a present key's expiry as it is; --ttl is then for an absent one
    #[arg(long)]
    keep_ttl: bool,
    /// Only if the key is absent
    #[arg(long, group = "condition")]
    if_absent: bool,
    /// Only if the key is present
    #[arg(long, group = "condition")]
    if_present: bool,
    /// Only if the key holds this text
    #[arg(long, group = "condition", value_name = "TEXT")]
    if_equals: Option<String>,
    /// Only if this lease, from `get --lease`, still stands
    #[arg(long, group = "condition", value_name = "TOKEN")]
    if_lease: Option<u64>,
}

impl Put {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let payload = match (self.value, self.file) {
            _ if self.null => put_request::Payload::IsNull(true),
            (Some(value), _) if value != "-" => {
                put_request::Payload::Value(value.into_encoded_bytes().into())
            }
            (None, None) if std::io::stdin().is_terminal() => {
                return Err(Failure::Usage(
                    "give a value, --file, --null, or - to type one".into(),
                )
                .into());
            }
            (_, file) => put_request::Payload::Value(
                read_value(file.as_deref().unwrap_or(Path::new("-")))?.into(),
            ),
        };
        let condition = (self.if_absent.then_some(Kind::Absent(true)))
            .or(self.if_present.then_some(Kind::Present(true)))
            .or(self.if_equals.map(Kind::EqualsText))
            .or(self.if_lease.map(Kind::LeaseToken));
        let (node, slot) = (remote.only().await?, slot(&self.key, remote.slots));
        let request = proto::PutRequest {
            key: self.key,
            payload: Some(payload),
            ttl: self.ttl.map(duration_to_proto),
            keep_ttl: self.keep_ttl,
            condition: condition.map(|kind| proto::Condition { kind: Some(kind) }),
            ..Default::default()
        };
        let reply = remote
            .wait(DefaultTimeout::OneKey, node.cache().put(node.request(request, Some(slot))))
            .await?;
        let proto::PutResponse { stored, replaced, .. } = reply.into_inner();
        let json = json!({ "stored": stored, "replaced": replaced });
        conclude(output, &json, stored, "not stored: the condition is not met")
    }
}

fn read_value(path: &Path) -> Result<Vec<u8>> {
    let mut value = Vec::new();
    let mut source = open_with_progress(path, "reading")?.take(MAX_MESSAGE_LEN as u64 + 1);
    source.read_to_end(&mut value).with_context(|| format!("cannot read {}", path.display()))?;
    anyhow::ensure!(value.len() <= MAX_MESSAGE_LEN, "the value is larger than a message's 64 MiB");
    Ok(value)
}

#[derive(Args)]
pub(super) struct Remove {
    key: String,
    /// Only if the key holds this text
    #[arg(long, value_name = "TEXT")]
    if_equals: Option<String>,
}

impl Remove {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let (node, slot) = (remote.only().await?, slot(&self.key, remote.slots));
        let otherwise =
            self.if_equals.as_ref().map_or(NOT_FOUND, |_| "not removed: the condition is not met");
        let condition =
            self.if_equals.map(|text| proto::Condition { kind: Some(Kind::EqualsText(text)) });
        let request = proto::RemoveRequest { key: self.key, condition, ..Default::default() };
        let reply = remote
            .wait(DefaultTimeout::OneKey, node.cache().remove(node.request(request, Some(slot))))
            .await?;
        let removed = reply.into_inner().removed;
        conclude(output, &json!({ "removed": removed }), removed, otherwise)
    }
}

#[derive(Args)]
pub(super) struct Expire {
    key: String,
    /// How long the entry lives from now
    #[arg(value_name = "TIME", value_parser = values::time, required_unless_present = "never")]
    ttl: Option<Duration>,
    /// Remove the TTL instead
    #[arg(long, conflicts_with = "ttl")]
    never: bool,
}

impl Expire {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let (node, slot) = (remote.only().await?, slot(&self.key, remote.slots));
        let request = proto::SetTtlRequest { key: self.key, ttl: self.ttl.map(duration_to_proto) };
        let reply = remote
            .wait(DefaultTimeout::OneKey, node.cache().set_ttl(node.request(request, Some(slot))))
            .await?;
        let found = reply.into_inner().found;
        conclude(output, &json!({ "found": found }), found, NOT_FOUND)
    }
}

#[derive(Args)]
pub(super) struct Incr {
    key: String,
    /// What to add; it may be negative
    #[arg(default_value_t = 1, allow_negative_numbers = true)]
    delta: i64,
    /// How long a new counter lives; a present one keeps its expiry
    #[arg(long, value_name = "TIME", value_parser = values::time)]
    ttl: Option<Duration>,
}

impl Incr {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let (node, slot) = (remote.only().await?, slot(&self.key, remote.slots));
        let (delta, ttl) = (Some(self.delta), self.ttl.map(duration_to_proto));
        let request =
            node.request(proto::IncrementRequest { key: self.key, delta, ttl }, Some(slot));
        let reply = remote.wait(DefaultTimeout::OneKey, node.cache().increment(request)).await?;
        let (value, ttl) = (reply.get_ref().value(), reply.get_ref().ttl);
        let mut json = json!({ "value": value });
        add_entry(&mut json, &proto::Entry { ttl, ..Default::default() });
        output.either(&json, value)
    }
}
