//! `warmcache resize`.

use clap::ArgGroup;

use super::prelude::*;

#[derive(Args)]
#[command(group = ArgGroup::new("limits").required(true).multiple(true))]
pub(crate) struct Resize {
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
