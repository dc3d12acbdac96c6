//! CacheService, served straight from HTTP/2 streams.
//!
//! tonic serves the other services. Its generated server does not fit this one: it hands over one
//! message at a time, keeps a stream's buffer at its largest size for good, and can neither refuse
//! a message before buffering it nor go on after one that is too large or malformed.

mod batch;
mod pipeline;
mod pipeline_requests;
mod run;
mod tag_counts;
mod unary;
mod waiting;
mod watch;

use http::request::Parts;
use tonic::Status;

use super::forward;
use super::requests::Validator;
use super::wire::{Call, RequestKind};
use crate::rpc::{END_WITH_OK_HEADER, MAX_MESSAGE_LEN};
use crate::server::net::REVOKED;
use crate::server::role::{Node, is_unapplied};
use crate::server::status::unavailable;

/// A stream's place covers a request of this size.
const TINY_REQUEST_LEN: usize = 256;

pub(super) const METHODS: [&str; 14] = [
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
    "InvalidateTags",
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
    let (headers, successor) = (&head.headers, call.route.successor.clone());
    call.max_request_len =
        if successor.is_some() { MAX_MESSAGE_LEN } else { longest_request(node, call, method) };
    call.request_kind = match method {
        "Put" => RequestKind::Put,
        "Pipeline" => RequestKind::Pipeline,
        _ => RequestKind::Other,
    };
    call.may_store = successor.is_none() && matches!(method, "Put" | "BatchPut" | "Pipeline");
    if method == "Pipeline" {
        let interruption = node.stream_interruption(&call.route);
        let ended = match successor {
            Some(successor) => {
                Box::pin(forward::stream(&successor, call, head, Some(interruption))).await
            }
            None => {
                let validator = Validator::new(&node.config, headers)?;
                let ended = Box::pin(pipeline::serve(node, call, validator, interruption)).await;
                // All that has run has been answered.
                ended.map_err(|it| if it.message() == REVOKED { unavailable(REVOKED) } else { it })
            }
        };
        let may_be_ok =
            headers.contains_key(END_WITH_OK_HEADER) && call.stream.has_begun_response();
        return match ended {
            Err(status) if may_be_ok && is_unapplied(&status) => Ok(()),
            ended => ended,
        };
    }
    let mut message = call.only_message().await?;
    if method == "Watch" {
        let interruption = node.stream_interruption(&call.route);
        let route = (successor.as_deref(), interruption);
        return Box::pin(watch::serve(node, call, head, message, route)).await;
    }
    let is_read = matches!(method, "Get" | "Contains" | "BatchGet");
    if !is_read {
        call.stream.note_write();
    }
    // For the operation and the spare. A get may wait for minutes, so it takes no room from puts.
    let (mut _kept, len) = (None, 2 * message.bytes.len());
    if method == "Get" && len > 2 * TINY_REQUEST_LEN {
        call.stream.also_kept = len;
    } else if message.share.is_none() && len > 2 * TINY_REQUEST_LEN {
        _kept = call.keep(len);
    }
    let mut until = None;
    loop {
        let mut spare = message.spare();
        let answered = match call.route.successor.clone() {
            None => {
                let validator = Validator::new(&node.config, headers)?;
                unary::answer(node, call, validator, method, message, &mut spare).await
            }
            Some(successor) => {
                if method == "Get"
                    && (successor.address().is_none() || node.shutdown.is_cancelled())
                {
                    message = waiting::shorten(message, node.config.drain_after_take_over() / 2);
                }
                Box::pin(forward::message(&successor, call, head, message)).await
            }
        };
        let Err(status) = answered else { return Ok(()) };
        Box::pin(forward::reroute(node, call, (status, is_read), &mut until)).await?;
        message = spare;
    }
}

/// Decoding copies a request's keys, so one that could never be valid is not read.
#[inline]
fn longest_request(node: &Node, call: &Call<'_>, method: &str) -> usize {
    const WITHOUT_VALUES: usize = 1 << 20;
    let longest = match method {
        "BatchPut" | "Pipeline" => MAX_MESSAGE_LEN,
        "BatchGet" | "BatchRemove" if node.memory.is_some() => call.stream.account().most() / 2,
        "BatchGet" | "BatchRemove" => MAX_MESSAGE_LEN,
        // A value, and the one that it is compared with.
        "Put" | "Remove" => 2 * node.config.max_value_size as usize + WITHOUT_VALUES,
        _ => WITHOUT_VALUES,
    };
    longest.min(MAX_MESSAGE_LEN)
}
