//! `warmcache usage`.

use super::prelude::*;
use crate::rpc::proto::PrefixUsage;

#[derive(Args)]
pub(crate) struct Usage {
    /// Look inside this prefix: only its keys count, in groups that go on to the next separator
    #[arg(long, default_value = "", hide_default_value = true)]
    prefix: String,
    /// The characters that end a group's prefix
    #[arg(long, value_name = "CHARS", default_value = ":/", value_parser = clap::builder::NonEmptyStringValueParser::new())]
    separators: String,
    /// How many groups to show, and how many of the largest entries
    #[arg(long, value_name = "N", default_value_t = 10, value_parser = clap::value_parser!(u32).range(1..=100))]
    limit: u32,
}

impl Usage {
    pub async fn run(self, remote: Remote, output: &mut Output) -> Result<()> {
        let Self { prefix, separators, limit } = self;
        let request = proto::GetUsageRequest { prefix, separators, limit };
        let call = remote.each(DefaultTimeout::WholeCache, async |node| {
            node.admin().get_usage(node.request(request.clone(), None)).await
        });
        spinning("counting", call)
            .await
            .print(output, |reply| (as_json(&reply), as_text(&reply, &request.prefix)))
    }
}

fn as_json(usage: &proto::GetUsageResponse) -> Value {
    let group = |it: &PrefixUsage| {
        json!({
            "prefix": it.prefix, "entries": it.entries, "bytes": it.bytes, "hit_rate": it.hit_rate,
            "sampled_gets": it.sampled_gets,
        })
    };
    json!({
        "total": usage.total.as_ref().map(group),
        "prefixes": usage.prefixes.iter().map(group).collect::<Value>(),
        "others": usage.others.as_ref().map(group),
        "largest": usage.largest.iter().map(key_json).collect::<Value>(),
    })
}

fn as_text(usage: &proto::GetUsageResponse, prefix: &str) -> String {
    let total = usage.total.as_ref().map_or(0, PrefixUsage::bytes);
    let share = |bytes: u64| percent(bytes as f64 / total.max(1) as f64);
    let row = |name: String, it: &PrefixUsage| {
        let hit_rate = it.hit_rate.map_or("-".into(), percent);
        vec![
            size(it.bytes()),
            share(it.bytes()),
            count(it.entries()),
            hit_rate,
            count(it.sampled_gets()),
            name,
        ]
    };
    let name = |it: &PrefixUsage| match it.prefix == prefix {
        true if prefix.is_empty() => "(no separator)".into(),
        true => format!("{} (no further separator)", escape(prefix)),
        false => escape(&it.prefix).into_owned(),
    };
    let rows = usage.prefixes.iter().map(|it| row(name(it), it));
    let others = usage.others.iter().map(|it| row("(others)".into(), it));
    let rows = rows.chain(others).chain(usage.total.iter().map(|it| row("(all)".into(), it)));
    let groups = table(
        &["size", "share", "entries", "hit_rate", "sampled", "prefix"],
        &[0, 1, 2, 3, 4],
        rows,
    );
    if usage.largest.is_empty() {
        return groups;
    }
    let row = |it: &proto::KeyInfo| {
        vec![size(it.bytes()), share(it.bytes()), time_left(it), escape(&it.key).into_owned()]
    };
    let largest = table(
        &["size", "share", "ttl", "largest entries"],
        &[0, 1, 2],
        usage.largest.iter().map(row),
    );
    format!("{groups}\n\n{largest}")
}
