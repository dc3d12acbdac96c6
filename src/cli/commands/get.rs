//! `warmcache get`.

use super::prelude::*;
use crate::rpc::proto::entry;

#[derive(Args)]
pub(crate) struct Get {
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
            bail!(Failure::Usage(message.into()));
        }
        let mut json = json!({ "key": self.key });
        let request = proto::GetRequest {
            key: self.key.clone(),
            peek: self.peek,
            as_text: true,
            extend_ttl: self.extend_ttl.map(duration_to_proto),
            lease: self.lease.map(duration_to_proto),
            refresh_before: self.refresh_before.map(duration_to_proto),
            wait: self.wait.map(duration_to_proto),
        };
        let remote = remote.allowing(self.wait.unwrap_or_default());
        let call = remote.on_key(&self.key, request, async |mut cache, it| cache.get(it).await);
        let proto::GetResponse { found, entry, lease_token, loading } = call.await?;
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
