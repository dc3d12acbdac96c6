//! CacheService, served straight from HTTP/2 streams.
//!
//! tonic serves the other services. Its generated server does not fit this one: it hands over one
//! message at a time, keeps a stream's buffer at its largest size for good, and can neither refuse
//! a message before buffering it nor go on after one that is too large or malformed.

mod pipeline;
mod unary;
mod watch;

use http::HeaderMap;
use tonic::Status;

use super::assembly::RequestKind;
use super::call::Call;
use super::requests::Validator;
use crate::rpc::MAX_MESSAGE_LEN;
use crate::server::net::AccessLevel;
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

#[inline]
pub(super) async fn call(
    node: &Node,
    call: &mut Call<'_>,
    method: &str,
    headers: &HeaderMap,
) -> Result<(), Status> {
    node.store()?;
    call.max_request_len = MAX_MESSAGE_LEN;
    call.request_kind = match method {
        "Put" => RequestKind::Put,
        "Pipeline" => RequestKind::Pipeline,
        _ => RequestKind::Other,
    };
    // Once more when the request is whole or the stream is subscribed to interruptions, so that a
    // token revoked in between opens nothing.
    let authorize = || node.access.authorize(AccessLevel::Cache, headers);
    if method == "Pipeline" {
        let (validator, interruption) =
            (Validator::new(&node.config, headers)?, node.stream_interruption());
        authorize()?;
        return Box::pin(pipeline::serve(node, call, validator, interruption)).await;
    }
    let mut message = call.only_message().await?;
    let interruption = (method == "Watch").then(|| node.stream_interruption());
    authorize()?;
    match interruption {
        Some(interruption) => {
            let request = message.decode()?;
            drop(message);
            Box::pin(watch::serve(node, call, request, interruption)).await
        }
        None => {
            unary::answer(node, call, Validator::new(&node.config, headers)?, method, message).await
        }
    }
}
