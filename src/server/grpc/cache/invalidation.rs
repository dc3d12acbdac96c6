//! Invalidating tags: here, on every shard, or as one shard's part of that.

use http::request::Parts;
use tonic::Status;

use super::onward::invalidation;
use super::run::{Values, run_all};
use crate::rpc::REPEAT_HEADER;
use crate::rpc::proto::InvalidateTagsResponse;
use crate::server::grpc::shards::{Answers, Each, ask_each, framed};
use crate::server::grpc::wire::{Call, Replies};
use crate::server::role::Node;
use crate::store::Op;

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
    // The call has been here before these slots came, and must not run again for the others. Loads
    // that began here since then began after the call, so no lease needs to end.
    let mut removes = None;
    if head.headers.contains_key(REPEAT_HEADER) {
        let (tags, slots) = (tags.clone(), slots.clone());
        removes = node
            .blocking(&call.route.target, move |it| Ok(it.dataset().removes_for(&tags, &slots)))
            .await?;
        node.check_scope(call.scope.as_deref())?;
    }
    let ops =
        removes.unwrap_or_else(|| vec![Op::Invalidate { tags: tags.clone(), scope: Some(slots) }]);
    run_all(node, call, replies, ops, Values::Unused).await.map(drop)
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
