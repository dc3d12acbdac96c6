//! CacheService, served straight from HTTP/2 bodies.
//!
//! tonic serves the other services. Its generated server does not fit this one: it hands over one
//! message at a time, keeps a stream's buffer at its largest size for good, and can neither refuse
//! a message before buffering it nor go on after one that is too large or malformed.

mod framing;
mod pipeline;
mod unary;
mod watch;

use std::sync::Arc;

use framing::{Message, MessageReader, Received};
use http::{Request, Response};
use hyper::body::Incoming;
use tonic::Status;
use tonic::body::Body;

use super::requests::Validator;
use crate::server::net::{ARRIVAL_TIMEOUT, AccessLevel, too_slow};
use crate::server::node::Node;

pub(super) const METHODS: [&str; 10] = [
    "Get",
    "Contains",
    "Put",
    "Remove",
    "SetTtl",
    "BatchGet",
    "BatchPut",
    "BatchRemove",
    "Pipeline",
    "Watch",
];

pub(super) async fn call(
    node: &Arc<Node>,
    method: &str,
    request: Request<Incoming>,
) -> Result<Response<Body>, Status> {
    node.store()?;
    let (head, body) = request.into_parts();
    let mut requests = MessageReader::new(body);
    // Once more when the request is whole or the stream is subscribed to interruptions, so that a
    // token revoked in between opens nothing.
    let authorize = || node.access.authorize(AccessLevel::Cache, &head.headers);
    if method == "Pipeline" {
        let (validator, interruption) =
            (Validator::new(&node.config, &head.headers)?, node.stream_interruption());
        authorize()?;
        return Ok(pipeline::open(node.clone(), validator, requests, interruption));
    }
    let arrival = tokio::time::timeout(ARRIVAL_TIMEOUT, only_message(node, &mut requests));
    let mut message = arrival.await.map_err(|_| too_slow())??;
    let interruption = (method == "Watch").then(|| node.stream_interruption());
    authorize()?;
    match interruption {
        Some(interruption) => watch::open(node, message.decode()?, interruption),
        None => {
            unary::answer(node, Validator::new(&node.config, &head.headers)?, method, message).await
        }
    }
}

/// Reads to the end of the request, or HTTP/2 would reset the stream after the reply.
async fn only_message(node: &Node, requests: &mut MessageReader) -> Result<Message, Status> {
    let is_ok = |status: &Status| status.code() == tonic::Code::Ok;
    let message = match requests.next(&node.admission).await {
        Received::Message(message) => message,
        Received::End(status) if is_ok(&status) => return Err(Status::internal("no request came")),
        Received::Refused(status) | Received::End(status) => return Err(status),
    };
    match requests.next(&node.admission).await {
        Received::End(status) if is_ok(&status) => Ok(message),
        Received::End(status) => Err(status),
        _ => Err(Status::internal("this method takes one request, but more came")),
    }
}
