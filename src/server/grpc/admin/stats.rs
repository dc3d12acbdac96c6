//! GetStats and GetHotKeys.

use std::sync::atomic::Ordering::Relaxed;

use tonic::Status;

use crate::memory::resident;
use crate::rpc::{duration_to_proto, proto};
use crate::server::grpc::replies::snapshot;
use crate::server::process::{VERSION, logging};
use crate::server::role::{Node, Target};
use crate::store::{HotKeys, Stats};

pub(super) const DEFAULT_HOT_KEYS: u32 = 10;

/// `of_server` adds what is the whole server's, which tells of the other caches.
pub(super) fn stats(
    node: &Node,
    target: &Target,
    of_server: bool,
) -> Result<proto::GetStatsResponse, Status> {
    let (store, named_caches) = (node.store(target)?, node.catalog()?.stores().len() as u64 - 1);
    let (dataset, saves, journal) =
        (store.dataset(), store.files.snapshots.status(), store.files.journal_status());
    let (Stats { counters, null_hits, writes, invalidations }, limits) =
        (dataset.stats(), dataset.limits());
    let (nearest_limit, fullness) = dataset.fullness();
    Ok(proto::GetStatsResponse {
        hits: Some(counters.hits),
        misses: Some(counters.misses),
        requests: Some(counters.requests),
        evictions: Some(counters.evictions),
        expirations: Some(counters.expirations),
        null_hits: Some(null_hits),
        hit_rate: Some(counters.hit_rate()),
        size: Some(dataset.len() as u64),
        max_capacity: Some(limits.max_capacity),
        used_bytes: Some(dataset.used_bytes()),
        max_bytes: Some(limits.max_weight),
        policy: dataset.policy().to_string(),
        uptime: Some(duration_to_proto(node.started.elapsed())),
        last_snapshot: saves.last.clone().map(snapshot),
        last_snapshot_error: saves.error.clone().unwrap_or_default(),
        writes: Some(writes),
        fullness: Some(fullness),
        nearest_limit: nearest_limit.name().into(),
        resident_bytes: of_server.then(resident).flatten().map(|resident| resident.total),
        memory_limit: node.memory.as_ref().filter(|_| of_server).map(|memory| memory.limit()),
        memory_ceiling_bytes: dataset.memory_ceiling(),
        shed_entries: Some(store.shed_entries.load(Relaxed)),
        connections: of_server.then(|| node.admission.connections.used()),
        journal: Some(proto::JournalInfo {
            mode: node.config.durability.journal.name().into(),
            size_bytes: Some(journal.bytes),
            failing: Some(journal.failing),
        }),
        oldest_entry_age: dataset.oldest_entry_age().map(duration_to_proto),
        version: VERSION.into(),
        persistent: Some(node.config.directory().is_some()),
        dropped_log_lines: of_server.then(logging::dropped_lines),
        forwards_to: String::new(),
        cache: store.name().to_string(),
        default_ttl: store.options().default_ttl.map(duration_to_proto),
        invalidated_tags: Some(invalidations),
        named_caches: of_server.then_some(named_caches),
        shard: None,
        shards: None,
        missing_shards: Vec::new(),
    })
}

pub(super) fn hot_keys(
    node: &Node,
    target: &Target,
    limit: u32,
) -> Result<proto::GetHotKeysResponse, Status> {
    let limit = if limit == 0 { DEFAULT_HOT_KEYS } else { limit };
    let HotKeys { keys, sampled_requests } = node.store(target)?.dataset().hot_keys(limit as usize);
    let keys = keys.into_iter().map(|(key, share)| proto::HotKey { key, share: Some(share) });
    Ok(proto::GetHotKeysResponse { keys: keys.collect(), sampled_requests: Some(sampled_requests) })
}
