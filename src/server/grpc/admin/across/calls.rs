//! The methods with one reply, for all the shards.

use bytes::Bytes;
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
use crate::server::grpc::shards::{Answer, Answers, Each, ask_each, framed};
use crate::server::grpc::wire::{Call, Message, Replies, encode};
use crate::server::role::Node;

/// One call, with the node that passes it on.
struct Across<'a, 'c> {
    node: &'a Node,
    call: &'a mut Call<'c>,
    head: &'a Parts,
}

pub(in crate::server::grpc::admin) async fn answer(
    node: &Node,
    call: &mut Call<'_>,
    (head, method): (&Parts, &str),
    mut message: Message,
) -> Result<(), Status> {
    let request: Bytes = message.framed().concat().into();
    if LISTINGS.contains(&method) {
        return listings::list(node, call, (head, method), message).await;
    }
    let (mut across, same) = (Across { node, call, head }, |_: &Record, _: &Shard| request.clone());
    match method {
        "GetStats" => {
            // A shard that has no slots yet may have none of the caches.
            let answers = across
                .ask(Each::SURVEY, same)
                .await?
                .ignoring_unowned_slots()
                .tolerating(Code::NotFound);
            let missing_shards = answers.failures();
            // An operator needs the figures most while a shard is down.
            let done = if answers.done.is_empty() { answers.all()? } else { answers.done };
            let cluster =
                node.membership.as_ref().and_then(|it| Some(it.map().as_ref()?.record.cluster));
            let mut headers = HeaderMap::new();
            headers.insert(NODE_HEADER, cluster.unwrap_or(node.id).into());
            across.call.begin_response(headers);
            across.reply(GetStatsResponse { missing_shards, ..sums::stats(latest(done)) }).await
        }
        "SetMaxCapacity" => {
            let SetMaxCapacityRequest { max_capacity, max_bytes } = message.decode()?;
            let share = limits_of(max_capacity, max_bytes)?;
            let request = |record: &Record, shard: &Shard| {
                let LimitChange { max_capacity, max_weight: max_bytes } = share(record, shard);
                framed(&SetMaxCapacityRequest { max_capacity, max_bytes })
            };
            let done: Vec<Answer<SetMaxCapacityResponse>> =
                across.ask(Each::WRITE, request).await?.all()?;
            let evicted = sums::sum(done.iter().map(|(_, it)| it.evicted));
            across.reply(SetMaxCapacityResponse { evicted, ..sums::limits(latest(done)) }).await
        }
        "Clear" => {
            if !message.decode::<ClearRequest>()?.slots.is_empty() {
                return Err(Status::failed_precondition(
                    "slots: these are for a tier's nodes; a cluster frees other shards' slots by itself",
                ));
            }
            let done: Vec<Answer<ClearResponse>> = across.ask(Each::WRITE, same).await?.all()?;
            across
                .reply(ClearResponse { removed: sums::sum(done.iter().map(|(_, it)| it.removed)) })
                .await
        }
        "SaveSnapshot" => {
            let done: Vec<SaveSnapshotResponse> =
                latest(across.ask(Each::WRITE, same).await?.all()?);
            across
                .reply(SaveSnapshotResponse {
                    snapshot: sums::snapshot(done.into_iter().map(|it| it.snapshot)),
                })
                .await
        }
        "ListSnapshots" => {
            let done: Vec<Answer<ListSnapshotsResponse>> =
                across.ask(Each::SURVEY, same).await?.all()?;
            across.reply(sums::snapshots(done)).await
        }
        "RestoreSnapshot" => {
            let RestoreSnapshotRequest { name } = message.decode()?;
            if !name.is_empty() {
                return Err(Status::failed_precondition(
                    "name: each shard has snapshots of its own, so a cluster of several restores only the \
                     newest; to go back further, restore a file that `warmcache backup` has made",
                ));
            }
            check_is_at_rest(node)?;
            let done: Vec<RestoreSnapshotResponse> =
                latest(across.ask(Each::WRITE, same).await?.all()?);
            across
                .reply(RestoreSnapshotResponse {
                    snapshot: sums::snapshot(done.into_iter().map(|it| it.snapshot)),
                })
                .await
        }
        "GetSizingAdvice" => {
            let done = latest(across.ask(Each::READ, same).await?.all()?);
            across.reply(sums::advice(done)).await
        }
        "GetHotKeys" => {
            let GetHotKeysRequest { limit } = message.decode()?;
            let done = latest(across.ask(Each::READ, same).await?.all()?);
            across
                .reply(sums::hot_keys(done, if limit == 0 { DEFAULT_HOT_KEYS } else { limit }))
                .await
        }
        "GetUsage" => {
            let asked: GetUsageRequest = message.decode()?;
            let limit = if asked.limit == 0 { DEFAULT_LIMIT } else { asked.limit };
            // A group that is large in all may not be among the largest in each.
            let request = framed(&GetUsageRequest { limit: limit.max(MAX_LIMIT), ..asked });
            let done = across.ask(Each::READ, |_, _| request.clone()).await?.all()?;
            across.reply(sums::usage(done.into_iter().map(|it| it.1).collect(), limit)).await
        }
        "CreateCache" => {
            let asked: CreateCacheRequest = message.decode()?;
            let share = limits_of(asked.max_capacity, asked.max_bytes)?;
            let request = |record: &Record, shard: &Shard| {
                let LimitChange { max_capacity, max_weight: max_bytes } = share(record, shard);
                framed(&CreateCacheRequest { max_capacity, max_bytes, ..asked.clone() })
            };
            // So that a second try mends a first that some shards missed.
            let answers = across.ask(Each::WRITE, request).await?.tolerating(Code::AlreadyExists);
            let done: Vec<CreateCacheResponse> = latest(answers.all()?);
            across
                .reply(CreateCacheResponse {
                    cache: sums::caches(done.into_iter().flat_map(|it| it.cache)).pop(),
                })
                .await
        }
        "DeleteCache" => {
            let done: Vec<Answer<DeleteCacheResponse>> =
                across.ask(Each::WRITE, same).await?.tolerating(Code::NotFound).all()?;
            across
                .reply(DeleteCacheResponse {
                    removed: sums::sum(done.iter().map(|(_, it)| it.removed)),
                })
                .await
        }
        _ => {
            let done: Vec<ListCachesResponse> =
                latest(across.ask(Each::READ, same).await?.ignoring_unowned_slots().all()?);
            across
                .reply(ListCachesResponse {
                    caches: sums::caches(done.into_iter().flat_map(|it| it.caches)),
                })
                .await
        }
    }
}

impl Across<'_, '_> {
    async fn ask<R: prost::Message + Default>(
        &mut self,
        each: Each,
        request: impl Fn(&Record, &Shard) -> Bytes + Sync,
    ) -> Result<Answers<R>, Status> {
        ask_each(self.node, self.call, (self.head, each), request).await
    }

    async fn reply(&mut self, reply: impl prost::Message) -> Result<(), Status> {
        let mut replies = Replies::default();
        // It may tell of a change, so it is sent even if no room comes.
        let _ = self.call.prepay(&mut replies, reply.encoded_len()).await;
        encode::message(&mut replies.output, &reply);
        self.call.send(replies);
        Ok(())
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
