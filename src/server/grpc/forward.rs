//! Forwarding a call to the server that has taken the cache over, or to a shard's primary.

use std::future::pending;

use futures_util::FutureExt;
use http::Response;
use http::request::Parts;
use http_body::Frame;
use http_body_util::{BodyExt, Limited};
use prost::Message as _;
use tokio::time::Instant;
use tonic::body::Body;
use tonic::{Code, Status};

use super::relay::{body_of, relay, relay_both_ways, streamed_body};
use super::wire::{CUT_SHORT, Call, GRPC_ENCODING, Message, PREFIX_LEN, headers};
use crate::rpc::proto::GetStatsResponse;
use crate::server::role::{Interruption, Node, Route, Successor, is_elsewhere};

const MAX_STATS_LEN: usize = 64 << 10;

/// For a call that has failed. It gives the status back, or leaves the call to be aimed anew. See
/// [`Node::pause_for_retry`].
pub(super) async fn retry(
    node: &Node,
    call: &mut Call<'_>,
    (status, is_read): (Status, bool),
    until: &mut Option<Instant>,
) -> Result<(), Status> {
    // The node that sent a shard its part must find out where the slots are now.
    if call.is_final
        || call.stream.has_begun_response()
        || call.scope.is_some() && is_elsewhere(&status)
    {
        return Err(status);
    }
    node.pause_for_retry(call.stream, &call.route, (status, is_read), until).await?;
    call.route = Route::default();
    Ok(())
}

/// For a call that is about no one key. It stays unaimed if it is for several shards.
pub(super) async fn aim(node: &Node, call: &mut Call<'_>) -> Result<(), Status> {
    if call.scope.is_some() {
        call.route = node.route_part(call.stream, call.cache, call.sender).await?;
    } else if !node.is_split() {
        call.route = node.route(call.stream, call.cache).await?;
    }
    Ok(())
}

/// For a method with one request, which has been read and inflated.
pub(super) async fn message(
    (node, successor): (&Node, &Successor),
    call: &mut Call<'_>,
    head: &Parts,
    message: Message,
) -> Result<(), Status> {
    let relayed = async {
        let response = send((node, successor), call, head, message).await?;
        relay(call, response, successor.window as usize).await.map_err(|it| successor.lost(it))
    };
    successor.unless_lost(relayed).await.map_err(|status| call.stream.with_outcome_unknown(status))
}

/// For GetStats. The figures are the successor's, and the reply says so.
pub(super) async fn stats(
    (node, successor): (&Node, &Successor),
    call: &mut Call<'_>,
    head: &Parts,
    message: Message,
) -> Result<(), Status> {
    let (head, body) = send((node, successor), call, head, message).await?.into_parts();
    let body = call.stream.wait(Limited::new(body, MAX_STATS_LEN).collect()).await?;
    let body = body.map_err(|error| successor.lost(Status::from_error(error)))?;
    let (trailers, stats) = (body.trailers().cloned().unwrap_or_default(), body.to_bytes());
    // Fields that are added at the end of a message replace earlier ones, and keep unknown ones.
    let forwards_to = successor.address().unwrap_or_default().into();
    let added = GetStatsResponse { forwards_to, ..Default::default() }.encode_to_vec();
    let stats = stats.get(PREFIX_LEN..).map(|stats| [stats, &added].concat().into());
    let pieces = stats.map(|bytes| Message { bytes, record: None, share: None }.framed());
    let frames = pieces.into_iter().flatten().map(Frame::data).chain([Frame::trailers(trailers)]);
    relay(call, Response::from_parts(head, body_of(frames.collect())), 0).await
}

async fn send(
    (node, successor): (&Node, &Successor),
    call: &mut Call<'_>,
    head: &Parts,
    mut message: Message,
) -> Result<Response<Body>, Status> {
    // Declared first, so that it outlives the bytes.
    let _share = message.share.take();
    let pieces = message.framed();
    // A small message would keep the connection's buffer alive during the wait.
    drop(message);
    let mut head = onward(node, call, head)?;
    head.headers.remove(GRPC_ENCODING);
    let body = || Some(body_of(pieces.iter().cloned().map(Frame::data).collect()));
    call.stream.wait(successor.call(&head, body)).await?
}

/// The successor must not begin what this server no longer would.
pub(super) fn onward(node: &Node, call: &mut Call<'_>, head: &Parts) -> Result<Parts, Status> {
    call.stream.check_wanted()?;
    let mut head = head.clone();
    if let Some(&deadline) = call.stream.account().deadline.get() {
        headers::set_timeout(&mut head.headers, deadline - Instant::now());
    }
    let membership = node.membership.as_ref().filter(|_| node.is_split() && call.scope.is_none());
    if let Some(map) = membership.and_then(|membership| membership.map().clone()) {
        headers::set_sender(&mut head.headers, &map.record);
    }
    Ok(head)
}

/// For a method with a stream of requests. After an `interruption` the successor is sent no more,
/// and once it has answered the rest, the call ends with that status.
pub(super) async fn stream(
    (node, successor): (&Node, &Successor),
    call: &mut Call<'_>,
    head: &Parts,
    interruption: Option<Interruption>,
) -> Result<(), Status> {
    let interruption = interruption.unwrap_or_else(|| pending().boxed());
    let head = onward(node, call, head)?;
    call.stream.note_write();
    let ((pieces, body), mut cause) = (streamed_body(), None);
    let mut body = Some(body);
    let response = successor.call(&head, || body.take());
    let cut_off = async { cause = Some(interruption.await) };
    let relayed = relay_both_ways(call, pieces, response, cut_off, 3 * successor.window as usize);
    match (successor.unless_lost(relayed).await.map_err(|status| successor.lost(status)), cause) {
        (Ok(()), Some(cause)) => Err(cause),
        // The interruption cut a request in half, so the successor did not run that one.
        (Err(status), Some(cause)) if is_cut_short(&status) => Err(cause),
        (outcome, _) => outcome.map_err(|status| call.stream.with_outcome_unknown(status)),
    }
}

fn is_cut_short(status: &Status) -> bool {
    status.code() == Code::Internal && status.message() == CUT_SHORT
}
