//! AdminService: translates and delegates.

mod import;
mod listings;
mod stats;

use std::num::NonZeroU32;
use std::sync::Arc;

pub(super) use listings::{LISTINGS, list};
use tokio::sync::Semaphore;
use tonic::{Request, Response, Status, Streaming};
use tracing::info;

use super::replies::snapshot;
use super::requests::check_prefix;
use crate::cache::LimitChange;
use crate::rpc::NODE_HEADER;
use crate::rpc::proto::admin_service_server::AdminService;
use crate::rpc::proto::*;
use crate::server::role::Node;
use crate::store::{Caller, KeyFilter, Store};

/// The one method whose request is a stream.
pub(super) const STREAMED_METHOD: &str = "ImportSnapshot";

pub(super) const METHODS: [&str; 12] = [
    "GetStats",
    "SetMaxCapacity",
    "Clear",
    "ListKeys",
    "ListEntries",
    "SaveSnapshot",
    "ListSnapshots",
    "RestoreSnapshot",
    "ExportSnapshot",
    STREAMED_METHOD,
    "GetSizingAdvice",
    "GetHotKeys",
];

pub(super) const WRITES: [&str; 4] = ["SetMaxCapacity", "Clear", "SaveSnapshot", "RestoreSnapshot"];

type Reply<T> = Result<Response<T>, Status>;

pub(super) struct Admin {
    node: Arc<Node>,
    import_turn: Arc<Semaphore>,
}

impl Admin {
    pub fn new(node: Arc<Node>) -> Self {
        Self { node, import_turn: Semaphore::new(1).into() }
    }
}

/// All but the listings.
#[tonic::async_trait]
impl AdminService for Admin {
    async fn get_stats(&self, _: Request<GetStatsRequest>) -> Reply<GetStatsResponse> {
        let mut response = Response::new(stats::stats(&self.node)?);
        response.metadata_mut().insert(NODE_HEADER, self.node.id.into());
        Ok(response)
    }

    async fn get_hot_keys(&self, request: Request<GetHotKeysRequest>) -> Reply<GetHotKeysResponse> {
        stats::hot_keys(&self.node, request.get_ref().limit).map(Response::new)
    }

    async fn set_max_capacity(
        &self,
        request: Request<SetMaxCapacityRequest>,
    ) -> Reply<SetMaxCapacityResponse> {
        let (caller, SetMaxCapacityRequest { max_capacity, max_bytes }) = split(request);
        match (max_capacity, max_bytes) {
            (None, None) => Err("set max_capacity, max_bytes or both"),
            (Some(0), _) => Err("max_capacity: must be at least 1, but 0 was given"),
            (_, Some(0)) => Err("max_bytes: must be at least 1, but 0 was given"),
            _ => Ok(()),
        }
        .map_err(Status::invalid_argument)?;
        let change = LimitChange { max_capacity, max_weight: max_bytes };
        let evicted = self.node.blocking(move |store| store.resize(change, &caller)).await?;
        info!(max_capacity, max_bytes, evicted, "resized");
        self.node.workers.release_memory().await;
        let dataset = self.node.store()?.dataset();
        let limits = dataset.limits();
        Ok(Response::new(SetMaxCapacityResponse {
            evicted: Some(evicted as u64),
            size: Some(dataset.len() as u64),
            max_capacity: Some(limits.max_capacity),
            max_bytes: Some(limits.max_weight),
        }))
    }

    async fn clear(&self, request: Request<ClearRequest>) -> Reply<ClearResponse> {
        let (caller, request) = split(request);
        let filter = key_filter(request)?;
        let prefix = filter.prefix.clone();
        let removed = self.node.blocking(move |store| store.clear(&filter, &caller)).await?;
        info!(prefix, removed, "cleared");
        self.node.workers.release_memory().await;
        Ok(Response::new(ClearResponse { removed: Some(removed as u64) }))
    }

    async fn save_snapshot(&self, _: Request<SaveSnapshotRequest>) -> Reply<SaveSnapshotResponse> {
        let saved = self.node.blocking(Store::save).await?;
        Ok(Response::new(SaveSnapshotResponse { snapshot: Some(snapshot(saved)) }))
    }

    async fn list_snapshots(
        &self,
        _: Request<ListSnapshotsRequest>,
    ) -> Reply<ListSnapshotsResponse> {
        let snapshots = self.node.blocking(|store| store.files.snapshots.list()).await?;
        let snapshots = snapshots.into_iter().map(snapshot);
        Ok(Response::new(ListSnapshotsResponse { snapshots: snapshots.collect() }))
    }

    async fn restore_snapshot(
        &self,
        request: Request<RestoreSnapshotRequest>,
    ) -> Reply<RestoreSnapshotResponse> {
        let (caller, RestoreSnapshotRequest { name }) = split(request);
        let restored = self.node.blocking(move |store| store.restore(&name, &caller)).await;
        self.node.workers.release_memory().await;
        Ok(Response::new(RestoreSnapshotResponse { snapshot: Some(snapshot(restored?)) }))
    }

    async fn import_snapshot(
        &self,
        request: Request<Streaming<ImportSnapshotRequest>>,
    ) -> Reply<ImportSnapshotResponse> {
        let imported = import::import(&self.node, &self.import_turn, split(request)).await;
        self.node.workers.release_memory().await;
        Ok(Response::new(ImportSnapshotResponse { snapshot: Some(snapshot(imported?)) }))
    }

    async fn get_sizing_advice(
        &self,
        _: Request<GetSizingAdviceRequest>,
    ) -> Reply<GetSizingAdviceResponse> {
        let advice = self.node.store()?.dataset().sizing_advice();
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
