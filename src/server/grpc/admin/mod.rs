//! AdminService: translates and delegates.

mod across;
mod caches;
mod call;
mod import;
mod listings;
mod methods;
mod stats;
mod usage;

use std::num::NonZeroU32;
use std::sync::Arc;

pub(super) use call::call;
pub(super) use methods::{ABOUT_ALL_CACHES, FOR_OWNERS, METHODS};
use tokio::sync::Semaphore;
use tonic::{Request, Response, Status, Streaming};
use tracing::info;

use super::replies::snapshot;
use super::requests::{check_limits, check_prefix};
use crate::cache::LimitChange;
use crate::rpc::NODE_HEADER;
use crate::rpc::proto::admin_service_server::AdminService;
use crate::rpc::proto::*;
use crate::server::auth::AccessLevel;
use crate::server::failover::{self, Failover};
use crate::server::role::{Node, Target};
use crate::store::{Caller, KeyFilter, Store};

type Reply<T> = Result<Response<T>, Status>;

pub(super) struct Admin {
    node: Arc<Node>,
    failover: Option<Arc<Failover>>,
    import_turn: Arc<Semaphore>,
}

impl Admin {
    pub fn new(node: Arc<Node>, failover: Option<Arc<Failover>>) -> Self {
        Self { node, failover, import_turn: Semaphore::new(1).into() }
    }
}

/// All but the listings.
#[tonic::async_trait]
impl AdminService for Admin {
    async fn get_stats(&self, request: Request<GetStatsRequest>) -> Reply<GetStatsResponse> {
        let is_admin = self
            .node
            .access
            .authorize(AccessLevel::Admin, None, request.metadata().as_ref())
            .is_ok();
        let stats = stats::stats(&self.node, &target(&request), is_admin)?;
        let shard = self.failover.as_deref().filter(|_| is_admin).map(failover::shard_info);
        let mut response = Response::new(GetStatsResponse { shard, ..stats });
        response.metadata_mut().insert(NODE_HEADER, self.node.id.into());
        Ok(response)
    }

    async fn get_hot_keys(&self, request: Request<GetHotKeysRequest>) -> Reply<GetHotKeysResponse> {
        stats::hot_keys(&self.node, &target(&request), request.get_ref().limit).map(Response::new)
    }

    async fn set_max_capacity(
        &self,
        request: Request<SetMaxCapacityRequest>,
    ) -> Reply<SetMaxCapacityResponse> {
        let (target, (caller, SetMaxCapacityRequest { max_capacity, max_bytes })) =
            (target(&request), split(request));
        let change = check_limits(LimitChange { max_capacity, max_weight: max_bytes })?;
        if change == LimitChange::default() {
            return Err(Status::invalid_argument("set max_capacity, max_bytes or both"));
        }
        let resize = move |store: &Store| {
            store
                .resize(change, &caller)
                .inspect(|evicted| info!(max_capacity, max_bytes, evicted, "resized"))
        };
        let evicted = self.node.blocking(&target, resize).await?;
        self.node.workers.release_memory().await;
        let dataset = self.node.store(&target)?.dataset();
        let limits = dataset.limits();
        Ok(Response::new(SetMaxCapacityResponse {
            evicted: Some(evicted as u64),
            size: Some(dataset.len() as u64),
            max_capacity: Some(limits.max_capacity),
            max_bytes: Some(limits.max_weight),
        }))
    }

    async fn clear(&self, request: Request<ClearRequest>) -> Reply<ClearResponse> {
        let (target, (caller, request)) = (target(&request), split(request));
        let filter = key_filter(request)?;
        let clear = move |store: &Store| {
            store
                .clear(&filter, &caller)
                .inspect(|removed| info!(prefix = filter.prefix, removed, "cleared"))
        };
        let removed = self.node.blocking(&target, clear).await?;
        self.node.workers.release_memory().await;
        Ok(Response::new(ClearResponse { removed: Some(removed as u64) }))
    }

    async fn save_snapshot(
        &self,
        request: Request<SaveSnapshotRequest>,
    ) -> Reply<SaveSnapshotResponse> {
        let saved = self.node.blocking(&target(&request), Store::save).await?;
        Ok(Response::new(SaveSnapshotResponse { snapshot: Some(snapshot(saved)) }))
    }

    async fn list_snapshots(
        &self,
        request: Request<ListSnapshotsRequest>,
    ) -> Reply<ListSnapshotsResponse> {
        let snapshots =
            self.node.blocking(&target(&request), |store| store.files.snapshots.list()).await?;
        let snapshots = snapshots.into_iter().map(snapshot);
        Ok(Response::new(ListSnapshotsResponse { snapshots: snapshots.collect() }))
    }

    async fn restore_snapshot(
        &self,
        request: Request<RestoreSnapshotRequest>,
    ) -> Reply<RestoreSnapshotResponse> {
        let (target, (caller, RestoreSnapshotRequest { name })) =
            (target(&request), split(request));
        let restored =
            self.node.blocking(&target, move |store| store.restore(&name, &caller)).await;
        self.node.workers.release_memory().await;
        Ok(Response::new(RestoreSnapshotResponse { snapshot: Some(snapshot(restored?)) }))
    }

    async fn import_snapshot(
        &self,
        request: Request<Streaming<ImportSnapshotRequest>>,
    ) -> Reply<ImportSnapshotResponse> {
        let imported =
            import::import(&self.node, &target(&request), &self.import_turn, split(request)).await;
        self.node.workers.release_memory().await;
        Ok(Response::new(ImportSnapshotResponse { snapshot: Some(snapshot(imported?)) }))
    }

    async fn get_sizing_advice(
        &self,
        request: Request<GetSizingAdviceRequest>,
    ) -> Reply<GetSizingAdviceResponse> {
        let advice = self.node.store(&target(&request))?.dataset().sizing_advice();
        let point = |&(capacity, hit_rate): &(u64, f64)| SizingPoint {
            capacity: Some(capacity),
            hit_rate: Some(hit_rate),
        };
        Ok(Response::new(GetSizingAdviceResponse {
            points: advice.points.iter().flatten().map(point).collect(),
            sampled_requests: Some(advice.sampled_requests),
            note: advice.points.err().unwrap_or_default(),
            capacity: Some(advice.capacity),
        }))
    }

    async fn get_usage(&self, request: Request<GetUsageRequest>) -> Reply<GetUsageResponse> {
        let (target, (caller, request)) = (target(&request), split(request));
        usage::usage(&self.node, (&target, caller.scope), request).await.map(Response::new)
    }

    async fn create_cache(
        &self,
        request: Request<CreateCacheRequest>,
    ) -> Reply<CreateCacheResponse> {
        caches::create(&self.node, split(request)).await.map(Response::new)
    }

    async fn delete_cache(
        &self,
        request: Request<DeleteCacheRequest>,
    ) -> Reply<DeleteCacheResponse> {
        caches::delete(&self.node, split(request)).await.map(Response::new)
    }

    async fn list_caches(&self, _: Request<ListCachesRequest>) -> Reply<ListCachesResponse> {
        caches::list(&self.node).map(Response::new)
    }
}

fn target<T>(request: &Request<T>) -> Target {
    request.extensions().get::<Target>().expect("the router gives each call one").clone()
}

fn split<T>(request: Request<T>) -> (Caller, T) {
    (request.extensions().get().cloned().unwrap_or_default(), request.into_inner())
}

fn key_filter(request: ClearRequest) -> Result<KeyFilter, Status> {
    let ClearRequest { prefix, mut slots, slot_count } = request;
    check_prefix(&prefix)?;
    slots.sort_unstable();
    match slots.last() {
        // Taking this for "any slot" would clear everything for a caller whose list came out empty.
        None if slot_count > 0 => Err(Status::invalid_argument("slots: needed with slot_count")),
        Some(last) if *last >= slot_count => Err(Status::invalid_argument(format!(
            "slots: each must be below slot_count, which is {slot_count}, but {last} was given"
        ))),
        _ => {
            Ok(KeyFilter { prefix, slots: NonZeroU32::new(slot_count).map(|count| (count, slots)) })
        }
    }
}
