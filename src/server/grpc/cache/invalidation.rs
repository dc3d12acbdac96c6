//! Invalidating tags: here, on every shard, or as one shard's part of that.

use http::request::Parts;
use tonic::Status;

use super::onward::invalidation;
use super::run::{Values, run_all};
use crate::rpc::proto::InvalidateTagsResponse;
use crate::server::grpc::shards::{Answers, Each, ask_each, framed};
use crate::server::grpc::wire::{Call, Replies};
use crate::server::role::Node;
use crate::store::{Op, Scope};

const INVALIDATE: Each = Each::WRITE.of("/warmcache.v1.CacheService/InvalidateTags");

pub(super) async fn run(
    node: &Node,
    (call, head): (&mut Call<'_>, &Parts),
    replies: &mut Replies,
    op: Op,
) -> Result<(), Status> {
    let Op::Invalidate { tags, .. } = &op else { return Ok(()) };
    let Some(slots) = call.scope.clone() else {
        if node.is_split() || !call.route.is_here() {
            call.is_final = true;
            return on_each_shard(node, call, head, &op).await?;
        }
        return run_all(node, call, replies, vec![op], Values::Unused).await.map(drop);
    };
    let part = Op::Invalidate { tags: tags.clone(), scope: Some(Scope::new(*slots).into()) };
    run_all(node, call, replies, vec![part], Values::Unused).await.map(drop)
}

/// The outer error is the caller's own.
pub(super) async fn on_each_shard(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
    op: &Op,
) -> Result<Result<(), Status>, Status> {
    let Op::Invalidate { tags, .. } = op else { return Ok(Ok(())) };
    let request = framed(&invalidation(tags.tags().to_strings()));
    let answers: Answers<InvalidateTagsResponse> =
        ask_each(node, call, (head, INVALIDATE), request).await?;
    Ok(answers.ignoring_unowned_slots().all().map(drop))
}
