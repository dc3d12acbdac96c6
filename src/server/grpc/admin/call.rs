//! Getting an AdminService call answered: here, or by the server that has the cache.

use http::request::Parts;
use tonic::{Code, Status};

use super::across;
use super::listings::{LISTINGS, list};
use super::methods::{STREAMED_METHOD, WRITES};
use crate::server::grpc::forward;
use crate::server::grpc::relay::relay;
use crate::server::grpc::tonic_service::TonicService;
use crate::server::grpc::wire::{Call, Message};
use crate::server::role::Node;
use crate::store::StoreError;

const MAX_REQUEST_LEN: usize = 1 << 20;
const MAX_IMPORT_CHUNK: usize = 4 << 20;

pub(crate) async fn call(
    node: &Node,
    service: &TonicService,
    call: &mut Call<'_>,
    (head, method): (&Parts, &str),
) -> Result<(), Status> {
    if method == STREAMED_METHOD {
        call.stream.note_write();
        call.max_request_len = MAX_IMPORT_CHUNK;
        return match call.route.successor.clone() {
            Some(successor) => forward::stream((node, &successor), call, head, None).await,
            None if !call.route.is_here() => across::import(node, call, head).await,
            // A restore waits until there is no standby, so nobody has to confirm it.
            None => service.answer_stream(call, head).await,
        };
    }
    call.max_request_len = MAX_REQUEST_LEN;
    let (mut message, mut until) = (call.only_message().await?, None);
    let is_read = !WRITES.contains(&method);
    loop {
        let spare = message.spare();
        if !call.route.is_aimed() {
            forward::aim(node, call).await?;
        }
        let answered = match call.route.successor.clone() {
            Some(to) if method == "GetStats" => {
                to.unless_lost(forward::stats((node, &to), call, head, message)).await
            }
            Some(successor) => {
                if !is_read {
                    call.stream.note_write();
                }
                forward::message((node, &successor), call, head, message).await
            }
            None if !call.route.is_here() => {
                return across::answer(node, call, (head, method), message).await;
            }
            None => answer(node, service, call, (head, method), message).await,
        };
        let Err(status) = answered else { return Ok(()) };
        forward::retry(node, call, (status, is_read), &mut until).await?;
        message = spare;
    }
}

async fn answer(
    node: &Node,
    service: &TonicService,
    call: &mut Call<'_>,
    (head, method): (&Parts, &str),
    message: Message,
) -> Result<(), Status> {
    // Listings and statistics do not pass the store's gate, and the cache may be leaving.
    call.stream.wait(node.store(&call.route.target)?.resumed()).await?;
    call.stream.check_wanted()?;
    if node.successor().is_some() {
        return Err(StoreError::Closed.into());
    }
    node.check_scope(call.scope.as_deref())?;
    if LISTINGS.contains(&method) {
        return list(node, call, method, message).await;
    }
    let is_write = WRITES.contains(&method);
    let pending = node.begin_call(call.stream, is_write).await?;
    if is_write {
        call.stream.note_write();
    }
    let response = service.run(call, head, message).await;
    let refusal = Status::from_header_map(response.headers());
    match (refusal, pending) {
        // The store knows only that the caller has left, and the stream knows why.
        (Some(status), _) if status.code() == Code::DeadlineExceeded => {
            return call.stream.check_wanted().and(Err(status));
        }
        (Some(status), _) if status.code() == Code::Unavailable => return Err(status),
        (_, Some(pending)) => pending.confirm(call.stream, is_write).await?,
        (_, None) => {}
    }
    // It has counted entries that a move may have been freeing.
    if method == "GetUsage" {
        node.check_scope(call.scope.as_deref())?;
    }
    relay(call, response, 0).await.map_err(|status| call.stream.with_outcome_unknown(status))
}
