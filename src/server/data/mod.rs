//! CacheService, served straight from HTTP/2 bodies.
//!
//! tonic serves the other services. Its generated server does not fit this one: it hands over one
//! message at a time, keeps a stream's buffer at its largest size for good, and can neither refuse
//! a message before buffering it nor go on after one that is too large or malformed.

mod framing;
mod pipeline;
mod unary;
mod watch_stream;

use std::sync::Arc;

use framing::{Inbox, Message, Received};
use http::{Request, Response};
use hyper::body::Incoming;
use tonic::Status;
use tonic::body::Body;

use super::access::Realm;
use super::node::{Interruption, Node};
use super::requests::Rules;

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
    let mut inbox = Inbox::new(body);
    // Checked again after subscribing, so that a token revoked in between cannot keep a stream.
    let interruption = || -> Result<Interruption, Status> {
        let interruption = node.stream_interruption();
        node.credentials.load().authorize(Realm::Data, &head.headers)?;
        Ok(interruption)
    };
    if method == "Watch" {
        return watch_stream::open(
            node,
            only_message(node, &mut inbox).await?.decode()?,
            interruption()?,
        );
    }
    let rules = Rules::new(&node.config, &head.headers)?;
    if method == "Pipeline" {
        return Ok(pipeline::open(node.clone(), rules, inbox, interruption()?));
    }
    let message = only_message(node, &mut inbox).await?;
    unary::answer(node, rules, method, message).await
}

/// Reads to the end of the request, or HTTP/2 would reset the stream after the reply.
async fn only_message(node: &Node, inbox: &mut Inbox) -> Result<Message, Status> {
    let is_ok = |status: &Status| status.code() == tonic::Code::Ok;
    let message = match inbox.next(&node.admission).await {
        Received::Message(message) => message,
        Received::End(status) if is_ok(&status) => return Err(Status::internal("no request came")),
        Received::Refused(status) | Received::End(status) => return Err(status),
    };
    match inbox.next(&node.admission).await {
        Received::End(status) if is_ok(&status) => Ok(message),
        Received::End(status) => Err(status),
        _ => Err(Status::internal("this method takes one request, but more came")),
    }
}
