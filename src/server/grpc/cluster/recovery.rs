//! Recovering a shard, which must then have the same caches as the others.

use std::collections::BTreeMap;

use http::request::Parts;
use tonic::{Code, Status};

use super::evictions::LIST_CACHES;
use crate::rpc::proto::*;
use crate::server::failover::{self, Failover};
use crate::server::grpc::shards::{Each, ask_each, framed};
use crate::server::grpc::wire::Call;

const LIST: Each = Each::SURVEY.of(LIST_CACHES);
const CREATE: Each = Each::WRITE.of("/warmcache.v1.AdminService/CreateCache");

pub(super) async fn recover(
    failover: &Failover,
    call: &mut Call<'_>,
    head: &Parts,
    request: RecoverRequest,
) -> Result<RecoverResponse, Status> {
    let (node, reply) =
        (&*failover.node, call.stream.finish(failover::recover(failover, request)).await?);
    if !reply.recovered() || !node.is_split() {
        return Ok(reply);
    }
    let list = framed(&ListCachesRequest {});
    let lists = ask_each::<ListCachesResponse>(node, call, (head, LIST), list).await?.done;
    let (own, others): (Vec<_>, Vec<_>) =
        lists.into_iter().partition(|(name, _)| Some(name.id) == reply.shard);
    let caches = others.into_iter().flat_map(|(_, list)| list.caches);
    let mut missing: BTreeMap<_, _> = caches.map(|cache| (cache.name.clone(), cache)).collect();
    own.iter().flat_map(|(_, list)| &list.caches).for_each(|it| _ = missing.remove(&it.name));
    for CacheInfo { name, max_capacity, max_bytes, policy, default_ttl, .. } in
        missing.into_values()
    {
        let request =
            CreateCacheRequest { name: name.clone(), max_capacity, max_bytes, policy, default_ttl };
        let answers =
            ask_each::<CreateCacheResponse>(node, call, (head, CREATE), framed(&request)).await?;
        let mut failures = answers.failed.iter().filter(|(_, it)| it.code() != Code::AlreadyExists);
        if let Some((_, cause)) = failures.find(|(shard, _)| Some(shard.id) == reply.shard) {
            return Err(Status::aborted(format!(
                "the shard is recovered, but lacks the cache {name}, so create that again: {}",
                cause.message()
            )));
        }
    }
    Ok(reply)
}
