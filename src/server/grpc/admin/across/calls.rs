//! The methods with one reply, for all the shards.

use http::HeaderMap;
use http::request::Parts;
use tonic::{Code, Status};

use super::{listings, sums};
use crate::cache::{LimitChange, Limits};
use crate::cluster::{Record, Shard};
use crate::rpc::NODE_HEADER;
use crate::rpc::proto::*;
use crate::server::grpc::admin::listings::LISTINGS;
use crate::server::grpc::admin::stats::DEFAULT_HOT_KEYS;
use crate::server::grpc::admin::usage::{DEFAULT_LIMIT, MAX_LIMIT};
use crate::server::grpc::requests::check_limits;
use crate::server::grpc::shards::{Answer, Answers, Each, ask_each, ask_each_its_own, framed};
use crate::server::grpc::wire::{Call, Message};
use crate::server::role::Node;

/// One call, with the node that passes it on.
struct Across<'a, 'c> {
    node: &'a Node,
    call: &'a mut Call<'c>,
    head: &'a Parts,
    request: Message,
}

pub(in crate::server::grpc::admin) async fn answer(
    node: &Node,
    call: &mut Call<'_>,
    (head, method): (&Parts, &str),
    request: Message,
) -> Result<(), Status> {
    if LISTINGS.contains(&method) {
        return listings::list(node, call, (head, method), request).await;
    }
    let mut across = Across { node, call, head, request };
    match method {
        "GetStats" => across.get_stats().await,
        "SetMaxCapacity" => across.set_max_capacity().await,
        "Clear" => across.clear().await,
        "SaveSnapshot" => across.save_snapshot().await,
        "ListSnapshots" => across.list_snapshots().await,
        "RestoreSnapshot" => across.restore_snapshot().await,
        "GetSizingAdvice" => across.get_sizing_advice().await,
        "GetHotKeys" => across.get_hot_keys().await,
        "GetUsage" => across.get_usage().await,
        "CreateCache" => across.create_cache().await,
        "DeleteCache" => across.delete_cache().await,
        "ListCaches" => across.list_caches().await,
        _ => Err(Status::unimplemented(format!("{method} does not work on several shards"))),
    }
}

impl Across<'_, '_> {
    /// With the caller's own request.
    async fn ask<R: prost::Message + Default>(&mut self, each: Each) -> Result<Answers<R>, Status> {
        let request = self.request.framed_whole();
        ask_each(self.node, self.call, (self.head, each), request).await
    }

    async fn get_stats(&mut self) -> Result<(), Status> {
        // A shard that has no slots yet may have none of the caches.
        let answers =
            self.ask(Each::SURVEY).await?.ignoring_unowned_slots().tolerating(Code::NotFound);
        let missing_shards = answers.failures();
        // An operator needs the figures most while a shard is down.
        let done = if answers.done.is_empty() { answers.all()? } else { answers.done };
        let membership = self.node.membership.as_ref();
        let cluster = membership.and_then(|it| Some(it.map().as_ref()?.record.cluster));
        let mut headers = HeaderMap::new();
        headers.insert(NODE_HEADER, cluster.unwrap_or(self.node.id).into());
        self.call.begin_response(headers);
        self.call.reply(GetStatsResponse { missing_shards, ..sums::stats(latest(done)) }).await
    }

    async fn set_max_capacity(&mut self) -> Result<(), Status> {
        let SetMaxCapacityRequest { max_capacity, max_bytes } = self.request.peek()?;
        let share = limits_of(max_capacity, max_bytes)?;
        let request = |record: &Record, shard: &Shard| {
            let LimitChange { max_capacity, max_weight: max_bytes } = share(record, shard);
            framed(&SetMaxCapacityRequest { max_capacity, max_bytes })
        };
        let answers = ask_each_its_own(self.node, self.call, (self.head, Each::WRITE), request);
        let done: Vec<Answer<SetMaxCapacityResponse>> = answers.await?.all()?;
        let evicted = sums::sum(done.iter().map(|(_, it)| it.evicted));
        self.call.reply(SetMaxCapacityResponse { evicted, ..sums::limits(latest(done)) }).await
    }

    async fn clear(&mut self) -> Result<(), Status> {
        if !self.request.peek::<ClearRequest>()?.slots.is_empty() {
            return Err(Status::failed_precondition(
                "slots: these are for a tier's nodes; a cluster frees other shards' slots by itself",
            ));
        }
        let done = self.ask::<ClearResponse>(Each::WRITE).await?.all()?;
        let removed = sums::sum(done.iter().map(|(_, it)| it.removed));
        self.call.reply(ClearResponse { removed }).await
    }

    async fn save_snapshot(&mut self) -> Result<(), Status> {
        let done = latest(self.ask::<SaveSnapshotResponse>(Each::WRITE).await?.all()?);
        let snapshot = sums::snapshot(done.into_iter().map(|it| it.snapshot));
        self.call.reply(SaveSnapshotResponse { snapshot }).await
    }

    async fn list_snapshots(&mut self) -> Result<(), Status> {
        let done = self.ask(Each::SURVEY).await?.all()?;
        self.call.reply(sums::snapshots(done)).await
    }

    async fn restore_snapshot(&mut self) -> Result<(), Status> {
        if !self.request.peek::<RestoreSnapshotRequest>()?.name.is_empty() {
            return Err(Status::failed_precondition(
                "name: each shard has snapshots of its own, so a cluster of several restores only \
                 the newest; to go back further, restore a file that `warmcache backup` has made",
            ));
        }
        check_is_at_rest(self.node)?;
        let done = latest(self.ask::<RestoreSnapshotResponse>(Each::WRITE).await?.all()?);
        let snapshot = sums::snapshot(done.into_iter().map(|it| it.snapshot));
        self.call.reply(RestoreSnapshotResponse { snapshot }).await
    }

    async fn get_sizing_advice(&mut self) -> Result<(), Status> {
        let done = latest(self.ask(Each::READ).await?.all()?);
        self.call.reply(sums::advice(done)).await
    }

    async fn get_hot_keys(&mut self) -> Result<(), Status> {
        let GetHotKeysRequest { limit } = self.request.peek()?;
        let limit = if limit == 0 { DEFAULT_HOT_KEYS } else { limit };
        let done = latest(self.ask(Each::READ).await?.all()?);
        self.call.reply(sums::hot_keys(done, limit)).await
    }

    async fn get_usage(&mut self) -> Result<(), Status> {
        let asked: GetUsageRequest = self.request.peek()?;
        let limit = if asked.limit == 0 { DEFAULT_LIMIT } else { asked.limit };
        // A group that is large in all may not be among the largest in each.
        let request = framed(&GetUsageRequest { limit: limit.max(MAX_LIMIT), ..asked });
        let done = ask_each(self.node, self.call, (self.head, Each::READ), request).await?.all()?;
        self.call.reply(sums::usage(done.into_iter().map(|it| it.1).collect(), limit)).await
    }

    async fn create_cache(&mut self) -> Result<(), Status> {
        let asked: CreateCacheRequest = self.request.peek()?;
        let share = limits_of(asked.max_capacity, asked.max_bytes)?;
        let request = |record: &Record, shard: &Shard| {
            let LimitChange { max_capacity, max_weight: max_bytes } = share(record, shard);
            framed(&CreateCacheRequest { max_capacity, max_bytes, ..asked.clone() })
        };
        let answers = ask_each_its_own(self.node, self.call, (self.head, Each::WRITE), request);
        // So that a second try mends a first that some shards missed.
        let done: Vec<CreateCacheResponse> =
            latest(answers.await?.tolerating(Code::AlreadyExists).all()?);
        let cache = sums::caches(done.into_iter().flat_map(|it| it.cache)).pop();
        self.call.reply(CreateCacheResponse { cache }).await
    }

    async fn delete_cache(&mut self) -> Result<(), Status> {
        let answers = self.ask::<DeleteCacheResponse>(Each::WRITE).await?;
        let done = answers.tolerating(Code::NotFound).all()?;
        let removed = sums::sum(done.iter().map(|(_, it)| it.removed));
        self.call.reply(DeleteCacheResponse { removed }).await
    }

    async fn list_caches(&mut self) -> Result<(), Status> {
        let answers = self.ask::<ListCachesResponse>(Each::READ).await?;
        let done = latest(answers.ignoring_unowned_slots().all()?);
        let caches = sums::caches(done.into_iter().flat_map(|it| it.caches));
        self.call.reply(ListCachesResponse { caches }).await
    }
}

/// One for each shard.
fn latest<T>(answers: Vec<Answer<T>>) -> Vec<T> {
    let by_shard: std::collections::BTreeMap<_, _> =
        answers.into_iter().map(|(name, it)| (name.id, it)).collect();
    by_shard.into_values().collect()
}

/// Gives each shard its share of the cluster's limits. While the number of shards changes, those are
/// shared among the ones that there will be.
fn limits_of(
    max_capacity: Option<u64>,
    max_weight: Option<u64>,
) -> Result<impl Fn(&Record, &Shard) -> LimitChange, Status> {
    let whole = Limits::NONE.changed(check_limits(LimitChange { max_capacity, max_weight })?);
    Ok(move |record: &Record, shard: &Shard| {
        let count = record.staying().count() + record.missing_shards() as usize;
        let share = whole.share(record.staying().take_while(|it| it.id != shard.id).count(), count);
        LimitChange {
            max_capacity: max_capacity.and(Some(share.max_capacity)),
            max_weight: max_weight.and(Some(share.max_weight)),
        }
    })
}

/// A restore replaces all that a shard has, and so would take the place of entries that are moving in.
pub(super) fn check_is_at_rest(node: &Node) -> Result<(), Status> {
    let map = node.membership.as_ref().and_then(|membership| membership.map().clone());
    match map.is_some_and(|map| map.record.is_changing() || !map.record.unowned_slots().is_empty())
    {
        true => Err(Status::failed_precondition(
            "the cluster's shards are changing; restore once `warmcache cluster wait` has returned",
        )),
        false => Ok(()),
    }
}
