//! The methods with one request and one reply.

use http::HeaderMap;
use http::request::Parts;
use tonic::Status;

use super::run::{Values, run, shown_in};
use super::tag_counts::{IN_PUT, check_tag_count};
use super::{many_keys, waiting};
use crate::rpc::{NODE_HEADER, proto};
use crate::server::grpc::replies::{self, ReplyFormat};
use crate::server::grpc::requests::Validator;
use crate::server::grpc::wire::{Call, GetReply, Message, Replies, encode};
use crate::server::net::SMALL_MESSAGE_LEN;
use crate::server::role::Node;

/// `spare` is the request to forward, should the cache be handed over meanwhile.
#[inline]
pub(super) async fn answer(
    node: &Node,
    (call, head): (&mut Call<'_>, &Parts),
    validator: Validator,
    method: &str,
    mut message: Message,
    spare: &mut Message,
) -> Result<(), Status> {
    let mut replies = Replies::default();
    if method == "Get" {
        let request: proto::GetRequest = message.decode()?;
        drop(message);
        // A get may wait for minutes, so its stream counts the spare instead.
        spare.share = None;
        let (as_text, (op, wait)) = (request.as_text, validator.get(request)?);
        let outcome = if wait.is_zero() {
            run(node, call, &mut replies, op, Values::Sent).await?
        } else {
            Box::pin(waiting::get(node, call, &mut replies, op, wait, spare)).await?
        };
        let reply = GetReply::new(outcome, as_text, &node.clock);
        call.admit_reply(&mut replies, reply.len()).await?;
        encode::begin_message(&mut replies.output, reply.len());
        reply.write(&mut replies.output);
    } else if many_keys::METHODS.contains(&method) {
        Box::pin(many_keys::answer(node, (call, head), validator, method, message, &mut replies))
            .await?;
    } else {
        // Boxed, or a get's future would be as large.
        Box::pin(answer_other(node, call, validator, method, message, &mut replies)).await?;
    }
    call.send(replies);
    Ok(())
}

async fn answer_other(
    node: &Node,
    call: &mut Call<'_>,
    validator: Validator,
    method: &str,
    mut message: Message,
    replies: &mut Replies,
) -> Result<(), Status> {
    let clock = &node.clock;
    match method {
        "Contains" => {
            let request: proto::ContainsRequest = message.decode()?;
            let op = validator.read(request.key, true)?;
            let found = run(node, call, replies, op, Values::Unused).await?.found.is_some();
            let mut headers = HeaderMap::new();
            headers.insert(NODE_HEADER, node.id.into());
            call.begin_response(headers);
            encode::message(&mut replies.output, &proto::ContainsResponse { found });
        }
        "Put" => {
            let (len, is_copied) = (message.len(), message.bytes.len() > SMALL_MESSAGE_LEN);
            if node.memory.is_some() && is_copied {
                // For its record, until the memory limit has counted that as an entry.
                call.prepay(replies, len).await?;
            }
            check_tag_count(&message.bytes, IN_PUT)?;
            let request: proto::PutRequest = message.decode()?;
            // A value that came in pieces is shared with the spare request, so tags need a copy.
            if node.memory.is_some()
                && !is_copied
                && len > SMALL_MESSAGE_LEN
                && !request.tags.is_empty()
            {
                call.prepay(replies, len).await?;
            }
            let format = ReplyFormat::of_put(&request);
            let op = validator.put(request, message.record.take())?;
            let reply = format.put(run(node, call, replies, op, shown_in(&[format])).await?, clock);
            call.add_reply(replies, &reply, reply.stored).await?;
        }
        "Remove" => {
            let request = message.decode()?;
            let format = ReplyFormat::of_remove(&request);
            let op = validator.remove(request.key, request.condition)?;
            let reply =
                format.remove(run(node, call, replies, op, shown_in(&[format])).await?, clock);
            call.add_reply(replies, &reply, reply.removed).await?;
        }
        "SetTtl" => {
            let op = validator.set_ttl(message.decode()?)?;
            let found = run(node, call, replies, op, Values::Unused).await?.applied;
            encode::message(&mut replies.output, &proto::SetTtlResponse { found });
        }
        "Increment" => {
            let op = validator.increment(message.decode()?)?;
            let outcome = run(node, call, replies, op, Values::Unused).await?;
            encode::message(&mut replies.output, &replies::increment(outcome, clock)?);
        }
        "RenewLease" => {
            let op = validator.renew_lease(message.decode()?)?;
            let renewed = run(node, call, replies, op, Values::Unused).await?.applied;
            encode::message(&mut replies.output, &proto::RenewLeaseResponse { renewed });
        }
        "ReleaseLease" => {
            let op = validator.release_lease(message.decode()?)?;
            let released = run(node, call, replies, op, Values::Unused).await?.applied;
            encode::message(&mut replies.output, &proto::ReleaseLeaseResponse { released });
        }
        _ => return Err(Status::unimplemented("CacheService has no such method")),
    }
    Ok(())
}
