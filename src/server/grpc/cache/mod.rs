//! CacheService, served straight from HTTP/2 streams.
//!
//! tonic serves the other services. Its generated server does not fit this one: it hands over one
//! message at a time, keeps a stream's buffer at its largest size for good, and can neither refuse
//! a message before buffering it nor go on after one that is too large or malformed.

mod batch;
mod pipeline;
mod pipeline_requests;
mod unary;
mod waiting;
mod watch;

use http::request::Parts;
use tonic::Status;

use super::forward;
use super::requests::Validator;
use super::wire::{Call, RequestKind};
use crate::rpc::{END_WITH_OK_HEADER, MAX_MESSAGE_LEN, UNAPPLIED_HEADER};
use crate::server::auth::AccessLevel;
use crate::server::role::Node;

pub(super) const METHODS: [&str; 13] = [
    "Get",
    "Contains",
    "Put",
    "Remove",
    "SetTtl",
    "Increment",
    "RenewLease",
    "ReleaseLease",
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
    head: &Parts,
) -> Result<(), Status> {
    let (headers, successor) = (&head.headers, node.route()?);
    call.max_request_len = MAX_MESSAGE_LEN;
    call.request_kind = match method {
        "Put" => RequestKind::Put,
        "Pipeline" => RequestKind::Pipeline,
        _ => RequestKind::Other,
    };
    // The token is checked again once the request is whole, or the stream is listening for
    // interruptions. Otherwise a token revoked since the first check would still get in.
    let authorize = || node.access.authorize(AccessLevel::Cache, headers);
    if method == "Pipeline" {
        let interruption = node.stream_interruption(successor.is_some());
        authorize()?;
        let ended = match successor {
            Some(successor) => {
                Box::pin(forward::stream(&successor, call, head, Some(interruption))).await
            }
            None => {
                let validator = Validator::new(&node.config, headers)?;
                Box::pin(pipeline::serve(node, call, validator, interruption)).await
            }
        };
        let may_be_ok =
            headers.contains_key(END_WITH_OK_HEADER) && call.stream.has_begun_response();
        return match ended {
            Err(status) if may_be_ok && status.metadata().contains_key(UNAPPLIED_HEADER) => Ok(()),
            ended => ended,
        };
    }
    let message = call.only_message().await?;
    if method == "Watch" {
        let interruption = node.stream_interruption(successor.is_some());
        authorize()?;
        let route = (successor.as_deref(), interruption);
        return Box::pin(watch::serve(node, call, head, message, route)).await;
    }
    authorize()?;
    if !matches!(method, "Get" | "Contains" | "BatchGet") {
        call.stream.note_write();
    }
    let (successor, message) = match successor {
        Some(successor) => (successor, message),
        None => {
            let (validator, mut spare) = (Validator::new(&node.config, headers)?, message.spare());
            match unary::answer(node, call, validator, method, message, &mut spare).await {
                Err(status) if let Some(successor) = node.successor_after(&status) => {
                    (successor, spare)
                }
                outcome => return outcome,
            }
        }
    };
    let message = match method {
        "Get" if successor.moved.is_none() => {
            waiting::shorten(message, node.config.drain_after_take_over() / 2)
        }
        _ => message,
    };
    Box::pin(forward::message(&successor, call, head, message)).await
}
