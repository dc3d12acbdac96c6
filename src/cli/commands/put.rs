//! `warmcache put`.

use std::io::{IsTerminal, Read};

use super::prelude::*;
use crate::rpc::MAX_MESSAGE_LEN;
use crate::rpc::proto::condition::Kind;
use crate::rpc::proto::put_request;

#[derive(Args)]
pub(crate) struct Put {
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
    /// Never expire it, whatever the cache's default TTL
    #[arg(long, conflicts_with = "ttl")]
    no_expiry: bool,
    /// Give it this tag, for `invalidate`; repeatable
    #[arg(long)]
    tag: Vec<String>,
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
                bail!(Failure::Usage("give a value, --file, --null, or - to type one".into(),));
            }
            (_, file) => put_request::Payload::Value(
                read_value(file.as_deref().unwrap_or(Path::new("-")))?.into(),
            ),
        };
        let condition = (self.if_absent.then_some(Kind::Absent(true)))
            .or(self.if_present.then_some(Kind::Present(true)))
            .or(self.if_equals.map(Kind::EqualsText))
            .or(self.if_lease.map(Kind::LeaseToken));
        let request = proto::PutRequest {
            key: self.key.clone(),
            payload: Some(payload),
            ttl: self.ttl.map(duration_to_proto),
            no_expiry: self.no_expiry,
            tags: self.tag,
            keep_ttl: self.keep_ttl,
            condition: condition.map(|kind| proto::Condition { kind: Some(kind) }),
            ..Default::default()
        };
        let remote = remote.needing(Features::for_put(&request));
        let call = remote.on_key(&self.key, request, async |mut cache, it| cache.put(it).await);
        let proto::PutResponse { stored, replaced, .. } = call.await?;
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
