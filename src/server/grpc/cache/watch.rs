//! Watch: a subscription's events as a response.

use std::sync::Arc;

use futures_util::{FutureExt, stream};
use http::Response;
use tonic::Status;
use tonic::body::Body;

use super::framing::{Part, ReplyBuffer, respond};
use crate::cache::RemovalCause;
use crate::rpc::proto;
use crate::server::grpc::{replies, requests};
use crate::server::node::{Interruption, Node};
use crate::store::Event;

const FLUSH_BYTES: usize = 64 << 10;

/// Subscribes before it returns, so a client that has the response's headers misses nothing later.
pub(super) fn open(
    node: &Arc<Node>,
    request: proto::WatchRequest,
    interruption: Interruption,
) -> Result<Response<Body>, Status> {
    let proto::WatchRequest { prefix, include_values, as_text } = request;
    requests::check_prefix(&prefix)?;
    let permit = node.admission.watchers.take(1)?;
    let state =
        (node.clone(), node.watchers.subscribe(prefix, include_values), interruption, permit);
    Ok(respond(stream::unfold(state, move |mut state| async move {
        let (node, subscription, interruption, _) = &mut state;
        let mut event = tokio::select! {
            biased;
            status = interruption => return Some((Part::End(status), state)),
            event = subscription.next() => Some(event),
        };
        let mut buffer = ReplyBuffer::default();
        while let Some(next) = event {
            buffer.push(&message(next, include_values, as_text), &node.admission);
            event =
                (buffer.len() < FLUSH_BYTES).then(|| subscription.next().now_or_never()).flatten();
        }
        Some((Part::Replies(buffer), state))
    })))
}

fn message(event: Event, include_values: bool, as_text: bool) -> proto::WatchResponse {
    let mut message = proto::WatchResponse { dropped: event.dropped, ..Default::default() };
    if let Some((record, cause)) = event.removal {
        message.set_cause(match cause {
            RemovalCause::Evicted => proto::RemovalCause::Evicted,
            RemovalCause::Expired => proto::RemovalCause::Expired,
            RemovalCause::Removed => proto::RemovalCause::Removed,
            RemovalCause::Replaced => proto::RemovalCause::Replaced,
            RemovalCause::Cleared => proto::RemovalCause::Cleared,
        });
        let key = record.key().to_owned();
        let payload = include_values.then(|| replies::payload(record, as_text));
        message.entry = Some(proto::Entry { key, payload, ttl: None });
    }
    message
}
