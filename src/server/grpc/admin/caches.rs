//! CreateCache, DeleteCache and ListCaches.

use tonic::Status;

use crate::cache::LimitChange;
use crate::input::values;
use crate::persist::disk::CacheSettings;
use crate::rpc::{duration_to_proto, proto};
use crate::server::grpc::requests::{check_limits, time_or_zero};
use crate::server::role::Node;
use crate::store::{Caller, Stats, Store};

pub(super) async fn create(
    node: &Node,
    (caller, request): (Caller, proto::CreateCacheRequest),
) -> Result<proto::CreateCacheResponse, Status> {
    let invalid = |field| move |cause| Status::invalid_argument(format!("{field}: {cause}"));
    let name = request.name.parse().map_err(invalid("name"))?;
    let policy = Some(&request.policy).filter(|policy| !policy.is_empty());
    let settings = CacheSettings {
        limits: check_limits(LimitChange {
            max_capacity: request.max_capacity,
            max_weight: request.max_bytes,
        })?,
        policy: policy.map(|it| values::policy(it)).transpose().map_err(invalid("policy"))?,
        default_ttl: Some(time_or_zero("default_ttl", request.default_ttl)?),
    };
    let store = node.on_catalog(move |catalog| catalog.create(&name, settings, &caller)).await?;
    Ok(proto::CreateCacheResponse { cache: Some(describe(&store)) })
}

pub(super) async fn delete(
    node: &Node,
    (caller, proto::DeleteCacheRequest { name }): (Caller, proto::DeleteCacheRequest),
) -> Result<proto::DeleteCacheResponse, Status> {
    if name.is_empty() {
        return Err(Status::invalid_argument("name: say which cache to delete"));
    }
    let removed = node.on_catalog(move |catalog| catalog.delete(&name, &caller)).await?;
    node.workers.release_memory().await;
    Ok(proto::DeleteCacheResponse { removed: Some(removed as u64) })
}

pub(super) fn list(node: &Node) -> Result<proto::ListCachesResponse, Status> {
    let caches = node.catalog()?.stores().iter().map(|store| describe(store)).collect();
    Ok(proto::ListCachesResponse { caches })
}

fn describe(store: &Store) -> proto::CacheInfo {
    let dataset = store.dataset();
    let (Stats { counters, writes, .. }, limits) = (dataset.stats(), dataset.limits());
    proto::CacheInfo {
        name: store.name().to_string(),
        size: Some(dataset.len() as u64),
        max_capacity: Some(limits.max_capacity),
        used_bytes: Some(dataset.used_bytes()),
        max_bytes: Some(limits.max_weight),
        policy: dataset.policy().to_string(),
        default_ttl: store.options().default_ttl.map(duration_to_proto),
        fullness: Some(dataset.fullness().1),
        hits: Some(counters.hits),
        misses: Some(counters.misses),
        writes: Some(writes),
        evictions: Some(counters.evictions),
        failing: Some(
            store.files.snapshots.status().error.is_some() || store.files.journal_status().failing,
        ),
    }
}
