//! Forwarding a call to the server that has taken the cache over.

use std::future::pending;

use futures_util::FutureExt;
use http::request::Parts;
use http_body_util::Full;
use tonic::body::Body;
use tonic::{Code, Status};

use super::relay::{framed, relay, relay_both_ways, streamed_body};
use super::wire::{CUT_SHORT, Call, GRPC_ENCODING, Message};
use crate::server::role::{Interruption, Successor};

/// For a method with one request, which has been read and inflated.
pub(super) async fn message(
    successor: &Successor,
    call: &mut Call<'_>,
    head: &Parts,
    message: Message,
) -> Result<(), Status> {
    let (mut head, bytes) = (head.clone(), framed(&message.whole()));
    drop(message);
    let _share = call.stream.account().count(bytes.len());
    head.headers.remove(GRPC_ENCODING);
    let body = || Some(Body::new(Full::new(bytes.clone())));
    let response = call.stream.wait(successor.call(&head, body)).await??;
    relay(call, response).await.map_err(|status| successor.lost(status))
}

/// For a method with a stream of requests. After an `interruption` the successor is sent no more,
/// and once it has answered the rest, the call ends with that status.
pub(super) async fn stream(
    successor: &Successor,
    call: &mut Call<'_>,
    head: &Parts,
    interruption: Option<Interruption>,
) -> Result<(), Status> {
    let interruption = interruption.unwrap_or_else(|| pending().boxed());
    call.stream.note_write();
    let ((pieces, body), mut cause) = (streamed_body(), None);
    let mut body = Some(body);
    let response = successor.call(head, || body.take());
    let relayed =
        relay_both_ways(call, pieces, response, async { cause = Some(interruption.await) });
    match (relayed.await.map_err(|status| successor.lost(status)), cause) {
        (Ok(()), Some(cause)) => Err(cause),
        // The interruption cut a request in half, so the successor did not run that one.
        (Err(status), Some(cause)) if is_cut_short(&status) => Err(cause),
        (outcome, _) => outcome,
    }
}

fn is_cut_short(status: &Status) -> bool {
    status.code() == Code::Internal && status.message() == CUT_SHORT
}
