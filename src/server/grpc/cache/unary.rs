//! The methods with one request and one reply.

use http::HeaderMap;
use tonic::Status;

use super::batch::{EncodedPuts, decode_batch};
use super::run::{Values, run, run_all};
use super::tag_counts::{IN_INVALIDATION, IN_PUT, check_tag_count};
use super::waiting;
use crate::rpc::{MAX_MESSAGE_LEN, NODE_HEADER, proto};
use crate::server::grpc::replies::{self, ENTRY_FRAMING, ReplyFormat};
use crate::server::grpc::requests::{Validator, batch};
use crate::server::grpc::wire::{Call, GetReply, Message, Replies, check_len, decode, encode};
use crate::server::net::SMALL_MESSAGE_LEN;
use crate::server::role::Node;
use crate::store::{Dataset, Op, Outcome};

/// `spare` is the request to forward, should the cache be handed over meanwhile.
#[inline]
pub(super) async fn answer(
    node: &Node,
    call: &mut Call<'_>,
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
        "BatchGet" => {
            let (request, _turn): (proto::BatchGetRequest, _) =
                decode_batch(node, call, "keys", &mut message).await?;
            let ops = batch("keys", request.keys, |key| validator.read(key, false))?;
            let outcomes = run_all(node, call, replies, ops, Values::Sent).await?;
            // Check the size before scanning values as text: a few keys can stand for gigabytes.
            let entries = outcomes.iter().filter_map(|outcome| outcome.found.as_ref());
            let values_len = entries.map(|entry| entry.record.as_ref().len()).sum();
            check_len("reply", values_len, MAX_MESSAGE_LEN)?;
            let reply = |outcome: Outcome| GetReply::new(outcome, request.as_text, clock);
            let results: Vec<_> = outcomes.into_iter().map(reply).collect();
            let len = results.iter().map(GetReply::nested_len).sum();
            call.admit_reply(replies, len).await?;
            encode::begin_message(&mut replies.output, len);
            results.into_iter().for_each(|result| result.write_nested(&mut replies.output));
        }
        "BatchPut" => {
            let len = message.len();
            let (request, _turn) = decode_batch(node, call, "puts", &mut message).await?;
            if node.memory.is_some() {
                // For its records, until the memory limit has counted them as entries.
                call.prepay(replies, len).await?;
            }
            let reply = batch_put(node, call, replies, validator, request).await?;
            call.add_reply(replies, &reply, reply.results.iter().any(|put| put.stored)).await?;
        }
        "BatchRemove" => {
            let (request, _turn): (proto::BatchRemoveRequest, _) =
                decode_batch(node, call, "keys", &mut message).await?;
            let ops = batch("keys", request.keys, |key| validator.remove(key, None))?;
            let outcomes = run_all(node, call, replies, ops, Values::Unused).await?;
            let removed = outcomes.iter().map(|outcome| u64::from(outcome.applied)).sum();
            let found = outcomes.iter().map(|outcome| outcome.applied).collect();
            encode::message(&mut replies.output, &proto::BatchRemoveResponse { removed, found });
        }
        "InvalidateTags" => {
            check_tag_count(&message.bytes, IN_INVALIDATION)?;
            let op = validator.invalidate(message.decode()?)?;
            run(node, call, replies, op, Values::Unused).await?;
            encode::message(&mut replies.output, &proto::InvalidateTagsResponse {});
        }
        _ => return Err(Status::unimplemented("CacheService has no such method")),
    }
    Ok(())
}

fn shown_in(formats: &[ReplyFormat]) -> Values {
    if formats.iter().any(|format| format.with_entry) { Values::Sent } else { Values::Unused }
}

async fn batch_put(
    node: &Node,
    call: &mut Call<'_>,
    replies: &mut Replies,
    validator: Validator,
    request: EncodedPuts,
) -> Result<proto::BatchPutResponse, Status> {
    let mut formats = Vec::with_capacity(request.puts.len());
    let dataset = node.store(&call.route.target)?.dataset();
    let limits = dataset.target_limits();
    let ops = batch("puts", request.puts, |put| {
        check_tag_count(&put, IN_PUT)?;
        let put = decode(put)?;
        formats.push(ReplyFormat::of_put(&put));
        let op = validator.put(put, None)?;
        op.check_fits(limits)?;
        Ok(op)
    })?;
    if shown_in(&formats) == Values::Sent {
        let len = previous_len(&dataset, &ops, &formats) + ops.len() * ENTRY_FRAMING;
        check_len("reply, with the previous values", len, MAX_MESSAGE_LEN)?;
        call.admit_reply(replies, len).await?;
    }
    drop(dataset);
    let outcomes = run_all(node, call, replies, ops, Values::Unused).await?.into_iter();
    let results =
        outcomes.zip(formats).map(|(outcome, format)| format.put(outcome, &node.clock)).collect();
    Ok(proto::BatchPutResponse { results })
}

/// An upper bound on the size of the previous values, judged before the puts are applied.
fn previous_len(dataset: &Dataset, ops: &[Op], formats: &[ReplyFormat]) -> usize {
    let mut largest = std::collections::HashMap::new();
    let mut total = 0;
    for (op, format) in ops.iter().zip(formats) {
        let Op::Put { record, .. } = op else { continue };
        let found = || dataset.peek(record.key()).map_or(0, |found| found.record.as_ref().len());
        let len = largest.entry(record.key()).or_insert_with(found);
        total += if format.with_entry { *len } else { 0 };
        *len = record.as_ref().len().max(*len);
    }
    total
}
