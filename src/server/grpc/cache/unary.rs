//! The methods with one request and one reply.

use http::HeaderMap;
use tonic::Status;

use super::batch::decode_batch;
use super::waiting;
use crate::rpc::{MAX_MESSAGE_LEN, NODE_HEADER, proto};
use crate::server::grpc::replies::{self, ENTRY_FRAMING, ReplyFormat};
use crate::server::grpc::requests::{Validator, batch};
use crate::server::grpc::wire::{Call, GetReply, Message, Replies, check_len, encode};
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
        let (as_text, (op, wait)) = (request.as_text, validator.get(request)?);
        let outcome = if wait.is_zero() {
            run(node, call, op).await?
        } else {
            Box::pin(waiting::get(node, call, op, wait, spare)).await?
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
            let found = run(node, call, validator.read(request.key, true)?).await?.found.is_some();
            let mut headers = HeaderMap::new();
            headers.insert(NODE_HEADER, node.id.into());
            call.begin_response(headers);
            encode::message(&mut replies.output, &proto::ContainsResponse { found });
        }
        "Put" => {
            let request = message.decode()?;
            let format = ReplyFormat::of_put(&request);
            let op = validator.put(request, message.record.take())?;
            let reply = format.put(run(node, call, op).await?, clock);
            call.add_reply(replies, &reply, reply.stored).await?;
        }
        "Remove" => {
            let request = message.decode()?;
            let format = ReplyFormat::of_remove(&request);
            let op = validator.remove(request.key, request.condition)?;
            let reply = format.remove(run(node, call, op).await?, clock);
            call.add_reply(replies, &reply, reply.removed).await?;
        }
        "SetTtl" => {
            let found = run(node, call, validator.set_ttl(message.decode()?)?).await?.applied;
            encode::message(&mut replies.output, &proto::SetTtlResponse { found });
        }
        "Increment" => {
            let outcome = run(node, call, validator.increment(message.decode()?)?).await?;
            encode::message(&mut replies.output, &replies::increment(outcome, clock)?);
        }
        "RenewLease" => {
            let renewed = run(node, call, validator.renew_lease(message.decode()?)?).await?.applied;
            encode::message(&mut replies.output, &proto::RenewLeaseResponse { renewed });
        }
        "ReleaseLease" => {
            let op = validator.release_lease(message.decode()?)?;
            let released = run(node, call, op).await?.applied;
            encode::message(&mut replies.output, &proto::ReleaseLeaseResponse { released });
        }
        "BatchGet" => {
            let (request, _turn): (proto::BatchGetRequest, _) =
                decode_batch(node, call, "keys", &mut message).await?;
            let ops = batch("keys", request.keys, |key| validator.read(key, false))?;
            let outcomes = run_all(node, call, ops).await?;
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
            let (request, _turn) = decode_batch(node, call, "puts", &mut message).await?;
            let reply = batch_put(node, call, validator, request).await?;
            call.add_reply(replies, &reply, reply.results.iter().any(|put| put.stored)).await?;
        }
        "BatchRemove" => {
            let (request, _turn): (proto::BatchRemoveRequest, _) =
                decode_batch(node, call, "keys", &mut message).await?;
            let ops = batch("keys", request.keys, |key| validator.remove(key, None))?;
            let outcomes = run_all(node, call, ops).await?;
            let removed = outcomes.iter().map(|outcome| u64::from(outcome.applied)).sum();
            encode::message(&mut replies.output, &proto::BatchRemoveResponse { removed });
        }
        _ => return Err(Status::unimplemented("CacheService has no such method")),
    }
    Ok(())
}

#[inline]
async fn run(node: &Node, call: &mut Call<'_>, op: Op) -> Result<Outcome, Status> {
    call.stream.finish(node.execute_one(op)).await
}

async fn run_all(node: &Node, call: &mut Call<'_>, ops: Vec<Op>) -> Result<Vec<Outcome>, Status> {
    let outcomes = call.stream.finish(node.execute(&mut { ops }, None)).await?;
    let applied = outcomes.iter().flatten().filter(|outcome| outcome.applied).count();
    outcomes.into_iter().collect::<Result<_, _>>().map_err(|error| {
        let status = Status::from(error);
        if applied == 0 {
            return status;
        }
        let message = format!("{applied} items were applied; for another, {}", status.message());
        Status::new(status.code(), message)
    })
}

async fn batch_put(
    node: &Node,
    call: &mut Call<'_>,
    validator: Validator,
    request: proto::BatchPutRequest,
) -> Result<proto::BatchPutResponse, Status> {
    let formats: Vec<_> = request.puts.iter().map(ReplyFormat::of_put).collect();
    let dataset = node.store()?.dataset();
    let limits = dataset.target_limits();
    let ops = batch("puts", request.puts, |put| {
        let op = validator.put(put, None)?;
        op.check_fits(limits)?;
        Ok(op)
    })?;
    let mut _room = None;
    if formats.iter().any(|format| format.with_entry) {
        let len = previous_len(&dataset, &ops, &formats) + ops.len() * ENTRY_FRAMING;
        check_len("reply, with the previous values", len, MAX_MESSAGE_LEN)?;
        _room = Some(call.reserve(len).await?);
    }
    let outcomes = run_all(node, call, ops).await?.into_iter();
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
