//! GetUsage.

use tonic::Status;

use crate::rpc::{duration_to_proto, proto};
use crate::server::grpc::requests::check_prefix;
use crate::server::role::{Node, Target};
use crate::slot::SlotSet;
use crate::store::{GroupUsage, Usage, UsageQuery};

const DEFAULT_SEPARATORS: &str = ":/";
const MAX_SEPARATORS: usize = 16;
pub(super) const DEFAULT_LIMIT: u32 = 10;
/// So that the reply fits the 4 MiB that gRPC clients take, even with the longest keys.
pub(super) const MAX_LIMIT: u32 = 100;

pub(super) async fn usage(
    node: &Node,
    (target, slots): (&Target, Option<SlotSet>),
    proto::GetUsageRequest { prefix, separators, limit }: proto::GetUsageRequest,
) -> Result<proto::GetUsageResponse, Status> {
    check_prefix(&prefix)?;
    let refuse = |field, most, given| {
        Err(Status::invalid_argument(format!(
            "{field}: must be at most {most}, but {given} was given"
        )))
    };
    if limit > MAX_LIMIT {
        return refuse("limit", MAX_LIMIT as usize, limit as usize);
    }
    if separators.chars().count() > MAX_SEPARATORS {
        return refuse("separators: their number", MAX_SEPARATORS, separators.chars().count());
    }
    let query = UsageQuery {
        prefix,
        separators: if separators.is_empty() { DEFAULT_SEPARATORS.into() } else { separators },
        limit: if limit == 0 { DEFAULT_LIMIT } else { limit } as usize,
    };
    // It reads every key, as a listing does.
    let store = node.store(target)?;
    let (place, dataset) = (node.admission.admit_listing(&store)?, store.dataset());
    let count = move |_: &_| Ok((place, dataset.usage(&query, slots.as_ref())).1);
    let Usage { total, groups, others, largest } = node.blocking(target, count).await?;
    let dataset = store.dataset();
    let large_entry = |(key, bytes): (String, u64)| {
        let ttl = dataset.peek(&key).and_then(|entry| node.clock.remaining(entry.deadline));
        proto::KeyInfo {
            key,
            bytes: Some(bytes),
            ttl: ttl.map(duration_to_proto),
            tags: Vec::new(),
        }
    };
    Ok(proto::GetUsageResponse {
        total: Some(group((String::new(), total))),
        prefixes: groups.into_iter().map(group).collect(),
        others: (others != GroupUsage::default()).then(|| group((String::new(), others))),
        largest: largest.into_iter().map(large_entry).collect(),
    })
}

fn group((prefix, usage): (String, GroupUsage)) -> proto::PrefixUsage {
    proto::PrefixUsage {
        prefix,
        entries: Some(usage.entries),
        bytes: Some(usage.bytes),
        hit_rate: (usage.gets > 0).then(|| usage.hits as f64 / usage.gets as f64),
        sampled_gets: Some(usage.sampled_gets),
    }
}
