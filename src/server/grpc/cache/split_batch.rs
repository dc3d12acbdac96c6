//! A batch whose keys are not all this node's. Its items run as a pipeline's would.

use http::request::Parts;
use http::{HeaderMap, HeaderValue};
use tonic::{Code, Status};

use super::pipeline_requests::PendingReply;
use super::run::partly_applied;
use super::spread::Spread;
use crate::rpc::features::{CLUSTER_FEATURES, FEATURES_HEADER};
use crate::rpc::proto::PipelineResponse;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::server::grpc::wire::{Call, Replies, decode};
use crate::server::role::Node;
use crate::server::status::unavailable;
use crate::store::Op;

/// Whether `ops` must be spread.
#[inline]
pub(super) fn is_for_others(node: &Node, call: &Call<'_>, ops: &[Op]) -> bool {
    let is_own =
        || node.membership.as_ref().is_none_or(|it| it.log.ownership.check_ops(ops).is_ok());
    !call.route.is_here() || node.is_split() && !is_own()
}

/// Gives each item's reply, as `pick` finds it. It fails if any item does, once all have run.
pub(super) async fn run<T>(
    node: &Node,
    (call, head): (&mut Call<'_>, &Parts),
    replies: &mut Replies,
    items: impl ExactSizeIterator<Item = (Op, PendingReply)>,
    pick: impl Fn(Reply) -> Option<T>,
) -> Result<Vec<T>, Status> {
    let (count, mut spread) = (items.len(), Spread::new(node, head, items));
    let (mut results, mut len, mut applied, mut failure) = (Vec::with_capacity(count), 0, 0, None);
    // The spread has had its own tries, so the call is not aimed anew.
    call.is_final = true;
    for _ in 0..count {
        let reply =
            spread.next(call, replies, 2 * len).await.map_err(|it| partly_applied(it, applied))?;
        len += reply.len();
        // A copy, or a short reply would keep the connection's buffer alive.
        let PipelineResponse { result, .. } =
            decode(if reply.len() < 1024 { reply.to_vec().into() } else { reply })?;
        applied += usize::from(match &result {
            Some(Reply::Put(put)) => put.stored,
            Some(Reply::Remove(remove)) => remove.removed,
            _ => false,
        });
        match result {
            Some(Reply::Error(error)) => {
                _ = failure.get_or_insert(match Code::from(error.code) {
                    Code::Unavailable => unavailable(error.message),
                    code => Status::new(code, error.message),
                })
            }
            result => results.extend(result.and_then(&pick)),
        }
        // The reply that is made of them is a second copy.
        call.admit_reply(replies, len).await.map_err(|it| {
            partly_applied(it, applied.max(usize::from(spread.may_have_written())))
        })?;
        let _ = call.prepay(replies, 2 * len).await;
    }
    failure.map_or(Ok(()), |status| Err(partly_applied(status, applied)))?;
    // A client that opens no pipeline learns here that it could call the shards directly.
    let mut headers = HeaderMap::new();
    headers.insert(FEATURES_HEADER, HeaderValue::from_static(CLUSTER_FEATURES));
    call.begin_response(headers);
    Ok(results)
}
