//! `warmcache keys`.

use anyhow::ensure;

use super::prelude::*;
use crate::units::plural;

#[derive(Args)]
pub(crate) struct Keys {
    /// Only keys that start with this
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// At most this many; in a static tier, from each node
    #[arg(long, value_name = "N", value_parser = values::count)]
    limit: Option<u64>,
    /// End each key with a NUL byte and quote none, for `xargs -0`
    #[arg(short = '0', long)]
    null: bool,
    /// Put each key's size and TTL before it, and its tags after it
    #[arg(long, short, conflicts_with = "null")]
    long: bool,
}

impl Keys {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        if self.null && output.json {
            bail!(Failure::Usage("give -0 or --json, not both".into()));
        }
        let (prefix, limit) = (self.prefix.clone(), self.limit.unwrap_or(0));
        let request = proto::ListKeysRequest { prefix, limit, with_details: self.long };
        let (mut printed, mut awkward) = (0, 0);
        for address in &remote.addresses {
            let node = remote.connect(address).await?;
            let mut admin = node.admin();
            let call = admin.list_keys(node.request(request.clone(), None));
            let mut chunks = remote.wait(DefaultTimeout::OneKey, call).await?.into_inner();
            while let Some(chunk) =
                remote.wait(DefaultTimeout::WholeCache, chunks.message()).await?
            {
                if self.long && !chunk.keys.is_empty() {
                    bail!(Failure::Refused("the server is too old for --long; upgrade it".into()));
                }
                for details in &chunk.details {
                    print_details(details, printed == 0, output)?;
                    printed += 1;
                }
                for key in &chunk.keys {
                    awkward += u64::from(!self.print(key, printed == 0, output)?);
                    printed += 1;
                }
            }
        }
        if output.json {
            output.line(if printed == 0 { "[]" } else { "]" })?;
        }
        if awkward > 0 {
            let keys = plural(awkward, "key", "keys");
            ensure!(!self.null, "left out {keys} with a NUL byte, which only --json can give");
            output.flush()?;
            warn(format_args!(
                "quoted {keys} that a line cannot hold; -0 or --json gives all as they are"
            ));
        }
        Ok(())
    }

    /// Returns false if a program does not get the key as it is.
    fn print(&self, key: &str, is_first: bool, output: &mut Output) -> Result<bool> {
        if output.json {
            // One array, written as the keys come.
            output.bytes(if is_first { b"[" } else { b",\n" })?;
            output.bytes(to_json(&key)?.as_bytes())?;
        } else if self.null && key.contains('\0') {
            return Ok(false);
        } else if self.null {
            output.bytes(key.as_bytes())?;
            output.bytes(b"\0")?;
        } else if output.is_terminal {
            output.line(output.key(key))?;
        } else if is_misread_as_line(key) {
            output.line(quote(key))?;
            return Ok(false);
        } else {
            output.line(key)?;
        }
        Ok(true)
    }
}

/// A program gets bytes and seconds, with tabs between the columns.
fn print_details(details: &proto::KeyInfo, is_first: bool, output: &mut Output) -> Result<()> {
    if output.json {
        let mut json = key_json(details);
        json["tags"] = details.tags.clone().into();
        output.bytes(if is_first { b"[" } else { b",\n" })?;
        return output.bytes(to_json(&json)?.as_bytes());
    }
    let words: Vec<_> =
        [&details.key].into_iter().chain(&details.tags).map(|it| output.key(it)).collect();
    let line = if output.is_terminal {
        format!("{:>10}  {:>7}  {}", size(details.bytes()), time_left(details), words.join("\t"))
    } else {
        let ttl = details.ttl.map_or("never".into(), |ttl| ttl.seconds.to_string());
        format!("{}\t{ttl}\t{}", details.bytes(), words.join("\t"))
    };
    output.line(line)
}
