//! CacheService, served straight from HTTP/2 streams.
//!
//! tonic serves the other services. Its generated server does not fit this one: it hands over one
//! message at a time, keeps a stream's buffer at its largest size for good, and can neither refuse
//! a message before buffering it nor go on after one that is too large or malformed.
//!
//! | module | job |
//! |---|---|
//! | `unary`, `waiting` | calls with one key; a get that waits |
//! | `many_keys`, `invalidation` | batches; invalidating tags, here or on every shard |
//! | `pipeline`, `watch` | the two streams |
//! | `split_batch`, `spread`, `onward` | a batch for several shards; any operations for those; their requests |
//! | `pipeline_requests`, `batch`, `tag_counts` | decoding, within bounds |
//! | `run` | running operations here |

mod batch;
mod invalidation;
mod many_keys;
mod onward;
mod pipeline;
mod pipeline_requests;
mod run;
mod split_batch;
mod spread;
mod tag_counts;
mod unary;
mod waiting;
mod watch;

use http::request::Parts;
use tonic::Status;

use super::forward;
use super::requests::Validator;
use super::wire::{Call, Message, RequestKind, decode};
use crate::rpc::{END_WITH_OK_HEADER, MAX_MESSAGE_LEN};
use crate::server::net::REVOKED;
use crate::server::role::{Node, Route, is_unapplied};
use crate::server::status::unavailable;
use crate::store::Record;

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
    let headers = &head.headers;
    // In a cluster, a pipeline's operations are aimed one by one, so it outlasts any change of role.
    if method == "Pipeline" && call.route.successor.as_ref().is_some_and(|it| it.primary.is_some())
    {
        call.route = Route::default();
    }
    let successor = call.route.successor.clone();
    call.max_request_len =
        if successor.is_some() { MAX_MESSAGE_LEN } else { longest_request(node, call, method) };
    call.request_kind = match method {
        "Put" => RequestKind::Put,
        "Pipeline" => RequestKind::Pipeline,
        _ => RequestKind::Other,
    };
    call.may_store = successor.is_none() && matches!(method, "Put" | "BatchPut" | "Pipeline");
    if method == "Pipeline" {
        if !call.route.is_aimed() {
            Box::pin(pipeline::begin_in_cluster(node, call, head)).await?;
        }
        let interruption = node.stream_interruption(&call.route, |_| false);
        let ended = match successor {
            Some(successor) => {
                Box::pin(forward::stream((node, &successor), call, head, Some(interruption))).await
            }
            None => {
                let validator = Validator::new(&node.config, headers)?;
                let ended =
                    Box::pin(pipeline::serve(node, (call, head), validator, interruption)).await;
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
        return Box::pin(watch::serve(node, call, head, message)).await;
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
        if !call.route.is_aimed() {
            Box::pin(aim(node, call, method, &spare)).await?;
        }
        let answered = match call.route.successor.clone() {
            None => {
                let validator = Validator::new(&node.config, headers)?;
                unary::answer(node, (call, head), validator, method, message, &mut spare).await
            }
            Some(successor) => {
                if method == "Get"
                    && (successor.address().is_none() || node.shutdown.is_cancelled())
                {
                    message = waiting::shorten(message, node.config.drain_after_take_over() / 2);
                }
                Box::pin(forward::message((node, &successor), call, head, message)).await
            }
        };
        let Err(status) = answered else { return Ok(()) };
        Box::pin(forward::retry(node, call, (status, is_read), &mut until)).await?;
        message = spare;
    }
}

/// A call with one key goes to that key's shard. Any other stays here, if there are several.
async fn aim(
    node: &Node,
    call: &mut Call<'_>,
    method: &str,
    request: &Message,
) -> Result<(), Status> {
    /// The key has this number in every request that has one.
    #[derive(prost::Message)]
    struct Keyed {
        #[prost(string, tag = "1")]
        key: String,
    }
    if many_keys::METHODS.contains(&method) {
        forward::aim(node, call).await?;
        if !call.route.is_aimed() {
            call.route = node.route_if_here(call.cache);
        }
        return Ok(());
    }
    let Keyed { key } = decode(request.bytes.clone())?;
    let key = request.record.as_ref().map_or(&*key, Record::key);
    call.route = node.route_by_key(call.stream, (call.cache, key), call.sender).await?;
    Ok(())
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
