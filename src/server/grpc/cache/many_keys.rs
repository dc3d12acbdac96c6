//! The methods with one request that is about many keys. In a cluster, those may be of several shards.

use http::request::Parts;
use tonic::Status;

use super::batch::{EncodedPuts, decode_batch};
use super::invalidation;
use super::pipeline_requests::PendingReply;
use super::run::{Values, run_all, shown_in};
use super::split_batch::{self, is_for_others};
use super::tag_counts::{IN_INVALIDATION, IN_PUT, check_tag_count};
use crate::cache::Limits;
use crate::rpc::proto::pipeline_response::Result as Reply;
use crate::rpc::{MAX_MESSAGE_LEN, proto};
use crate::server::grpc::replies::{ENTRY_FRAMING, ReplyFormat};
use crate::server::grpc::requests::{Validator, batch};
use crate::server::grpc::wire::{Call, GetReply, Message, Replies, check_len, decode, encode};
use crate::server::role::Node;
use crate::store::{Dataset, Op, Outcome};

pub(super) const METHODS: [&str; 4] = ["BatchGet", "BatchPut", "BatchRemove", "InvalidateTags"];

pub(super) async fn answer(
    node: &Node,
    (call, head): (&mut Call<'_>, &Parts),
    validator: Validator,
    method: &str,
    mut message: Message,
    replies: &mut Replies,
) -> Result<(), Status> {
    let clock = &node.clock;
    match method {
        "BatchGet" => {
            let (request, _turn): (proto::BatchGetRequest, _) =
                decode_batch(node, call, "keys", &mut message).await?;
            let ops = batch("keys", request.keys, |key| validator.read(key, false))?;
            if is_for_others(node, call, &ops) {
                let items =
                    ops.into_iter().map(|op| (op, PendingReply::Get { as_text: request.as_text }));
                let pick = |reply| if let Reply::Get(get) = reply { Some(get) } else { None };
                let results = split_batch::run(node, (call, head), replies, items, pick).await?;
                encode::message(&mut replies.output, &proto::BatchGetResponse { results });
                return Ok(());
            }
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
            let reply = batch_put(node, (call, head), replies, validator, request).await?;
            call.add_reply(replies, &reply, reply.results.iter().any(|put| put.stored)).await?;
        }
        "BatchRemove" => {
            let (request, _turn): (proto::BatchRemoveRequest, _) =
                decode_batch(node, call, "keys", &mut message).await?;
            let ops = batch("keys", request.keys, |key| validator.remove(key, None))?;
            let found: Vec<_> = if is_for_others(node, call, &ops) {
                let format = ReplyFormat { with_entry: false, as_text: false };
                let items = ops.into_iter().map(|op| (op, PendingReply::Remove(format)));
                let pick =
                    |reply| if let Reply::Remove(it) = reply { Some(it.removed) } else { None };
                split_batch::run(node, (call, head), replies, items, pick).await?
            } else {
                let outcomes = run_all(node, call, replies, ops, Values::Unused).await?;
                outcomes.iter().map(|outcome| outcome.applied).collect()
            };
            let removed = found.iter().filter(|&&found| found).count() as u64;
            encode::message(&mut replies.output, &proto::BatchRemoveResponse { removed, found });
        }
        "InvalidateTags" => {
            check_tag_count(&message.bytes, IN_INVALIDATION)?;
            let op = validator.invalidate(message.decode()?)?;
            invalidation::run(node, (call, head), replies, op).await?;
            encode::message(&mut replies.output, &proto::InvalidateTagsResponse {});
        }
        _ => return Err(Status::unimplemented("CacheService has no such method")),
    }
    Ok(())
}

async fn batch_put(
    node: &Node,
    (call, head): (&mut Call<'_>, &Parts),
    replies: &mut Replies,
    validator: Validator,
    request: EncodedPuts,
) -> Result<proto::BatchPutResponse, Status> {
    let mut formats = Vec::with_capacity(request.puts.len());
    // A node that is no primary knows no limits. The shards then refuse such a put by itself.
    let dataset = call
        .route
        .is_here()
        .then(|| node.store(&call.route.target))
        .transpose()?
        .map(|it| it.dataset());
    let limits = dataset.as_ref().map_or(Limits::NONE, |dataset| dataset.target_limits());
    let ops = batch("puts", request.puts, |put| {
        check_tag_count(&put, IN_PUT)?;
        let put = decode(put)?;
        formats.push(ReplyFormat::of_put(&put));
        let op = validator.put(put, None)?;
        op.check_fits(limits)?;
        Ok(op)
    })?;
    let Some(dataset) = dataset.filter(|_| !is_for_others(node, call, &ops)) else {
        let items = ops.into_iter().zip(formats.into_iter().map(PendingReply::Put));
        let pick = |reply| if let Reply::Put(put) = reply { Some(put) } else { None };
        let results = split_batch::run(node, (call, head), replies, items, pick).await?;
        return Ok(proto::BatchPutResponse { results });
    };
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
