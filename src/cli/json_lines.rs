//! Entries as JSON Lines, with the field names of the API's `Entry`.

use std::borrow::Cow;
use std::collections::HashMap;
use std::io::Read;
use std::time::SystemTime;

use anyhow::{Context, Result, anyhow, bail, ensure};
use base64::Engine;
use base64::engine::{DecodePaddingMode, GeneralPurpose, GeneralPurposeConfig};
use base64::prelude::BASE64_STANDARD;
use serde::{Deserialize, Serialize};

use super::show::to_json;
use crate::cache::UnixNanos;
use crate::input::text::Lines;
use crate::input::values;
use crate::persist::snapshot::SnapshotEntry;
use crate::persist::tags::TagList;
use crate::store::{MAX_KEY_LEN, Record};

const PADDING_OPTIONAL: GeneralPurpose = GeneralPurpose::new(
    &base64::alphabet::STANDARD,
    GeneralPurposeConfig::new().with_decode_padding_mode(DecodePaddingMode::Indifferent),
);

/// An unknown field is refused, since a misspelt `ttl` would make an entry live for ever.
#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct Line<'a> {
    key: Cow<'a, str>,
    #[serde(skip_serializing_if = "Option::is_none")]
    text: Option<Cow<'a, str>>,
    #[serde(skip_serializing_if = "Option::is_none")]
    value: Option<String>,
    #[serde(skip_serializing_if = "Option::is_none", alias = "isNull")]
    is_null: Option<bool>,
    #[serde(skip_serializing_if = "Option::is_none")]
    expires_at: Option<String>,
    #[serde(skip_serializing)]
    ttl: Option<serde_json::Value>,
    #[serde(skip_serializing_if = "Option::is_none")]
    tags: Option<Vec<String>>,
}

pub(crate) fn format(entry: &SnapshotEntry<Record, ()>) -> Result<String> {
    let bytes = entry.key.value();
    let text = bytes.and_then(|bytes| str::from_utf8(bytes).ok());
    to_json(&Line {
        key: entry.key.key().into(),
        text: text.map(Into::into),
        value: bytes.filter(|_| text.is_none()).map(|bytes| BASE64_STANDARD.encode(bytes)),
        is_null: bytes.is_none().then_some(true),
        expires_at: entry
            .expires_at
            .map(|time| humantime::format_rfc3339_nanos(time.into()).to_string()),
        ttl: None,
        tags: entry.tags.as_ref().map(|list| list.tags().to_strings()),
    })
}

/// Every entry in the file, in its order, or an error that names the first bad line.
pub(crate) fn read(
    source: impl Read + Send,
    now: SystemTime,
) -> Result<Vec<SnapshotEntry<Record, ()>>> {
    let mut lines = Lines::new(source)?;
    let (mut entries, mut seen) = (Vec::new(), HashMap::new());
    while let Some((number, line)) = lines.next()? {
        let entry = parse(line, now).with_context(|| format!("line {number}"))?;
        if let Some(first) = seen.insert(entry.key.clone(), number) {
            bail!("line {number}: the key {:?} is on line {first} too", entry.key.key());
        }
        entries.push(entry);
    }
    Ok(entries)
}

fn parse(line: &[u8], now: SystemTime) -> Result<SnapshotEntry<Record, ()>> {
    let line = str::from_utf8(line).ok().context("it is not UTF-8; save the file as UTF-8")?;
    ensure!(
        line.starts_with('{'),
        r#"expected one object a line, such as {{"key":"a","text":"b"}}"#
    );
    let line: Line<'_> = serde_json::from_str(line)
        .map_err(|error| anyhow!(error.to_string().replace(" at line 1 column ", " at column ")))?;
    let value = match (line.text, line.value, line.is_null == Some(true)) {
        (Some(text), None, false) => Some(text.into_owned().into_bytes()),
        (None, Some(value), false) => Some(
            PADDING_OPTIONAL
                .decode(value)
                .context("value is not base64; plain text goes in text")?,
        ),
        (None, None, true) => None,
        _ => bail!("set exactly one of text, value (base64) and is_null (true)"),
    };
    let expires_at = match (line.expires_at, line.ttl) {
        (None, None) => None,
        (Some(time), None) => {
            let parsed: jiff::Timestamp = time.parse().ok().with_context(|| {
                format!("expires_at is {time:?}; expected a time with its offset, such as 2030-01-31T12:00:00Z")
            })?;
            Some(SystemTime::from(parsed).into())
        }
        (None, Some(ttl)) => {
            let text = ttl.as_str().map_or_else(|| format!("{ttl}s"), str::to_owned);
            let ttl = values::time(&text).map_err(|error| anyhow!("ttl is {ttl}: {error}"))?;
            Some(now.checked_add(ttl).map_or(UnixNanos(u64::MAX), UnixNanos::from))
        }
        (Some(_), Some(_)) => bail!("set ttl or expires_at, not both"),
    };
    let key_len = line.key.len();
    ensure!(
        (1..=MAX_KEY_LEN).contains(&key_len),
        "key must be 1 to {MAX_KEY_LEN} bytes, but has {key_len}"
    );
    let key =
        Record::new(&line.key, value.as_deref()).context("the value is larger than 64 MiB")?;
    let tags = TagList::new(&line.tags.unwrap_or_default()).map_err(anyhow::Error::msg)?;
    let key = key.with_tags(tags.as_ref().map(TagList::tags).unwrap_or_default());
    Ok(SnapshotEntry { expires_at, tags, ..SnapshotEntry::new(key, ()) })
}
