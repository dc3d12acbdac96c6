//! The methods with one request and one reply.

use http::Response;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use tonic::Status;
use tonic::body::Body;

use super::framing::{Message, ReplyBuffer, check_len};
use crate::rpc::{MAX_BATCH_LEN, NODE_HEADER, proto};
use crate::server::grpc::replies::{ENTRY_FRAMING, ReplyFormat};
use crate::server::grpc::requests::{Validator, batch};
use crate::server::node::Node;
use crate::store::{Dataset, Op, Outcome};

pub(super) async fn answer(
    node: &Node,
    validator: Validator,
    method: &str,
    mut message: Message,
) -> Result<Response<Body>, Status> {
    let (clock, admission) = (&node.clock, &node.admission);
    let mut buffer = ReplyBuffer::default();
    match method {
        "Get" => {
            let request: proto::GetRequest = message.decode()?;
            let outcome = run(node, validator.read(request.key, request.peek)?).await?;
            buffer.offer(&ReplyFormat::of_get(request.as_text).get(outcome, clock), admission)?;
        }
        "Contains" => {
            let request: proto::ContainsRequest = message.decode()?;
            let found = run(node, validator.read(request.key, true)?).await?.found.is_some();
            buffer.push(&proto::ContainsResponse { found }, admission);
            let mut response = buffer.into_response();
            response.headers_mut().insert(NODE_HEADER, node.id.into());
            return Ok(response);
        }
        "Put" => {
            let request = message.decode()?;
            let format = ReplyFormat::of_put(&request);
            let reply = format.put(run(node, validator.put(request)?).await?, clock);
            buffer.add(&reply, reply.stored, admission)?;
        }
        "Remove" => {
            let request = message.decode()?;
            let format = ReplyFormat::of_remove(&request);
            let outcome = run(node, validator.remove(request.key, request.condition)?).await?;
            let reply = format.remove(outcome, clock);
            buffer.add(&reply, reply.removed, admission)?;
        }
        "SetTtl" => {
            let found = run(node, validator.set_ttl(message.decode()?)?).await?.applied;
            buffer.push(&proto::SetTtlResponse { found }, admission);
        }
        "BatchGet" => {
            let request: proto::BatchGetRequest = decode_batch("keys", &mut message)?;
            let ops = batch("keys", request.keys, |key| validator.read(key, false))?;
            let format = ReplyFormat::of_get(request.as_text);
            let outcomes = run_all(node, ops).await?;
            // Before any is copied as text: a few keys can stand for gigabytes.
            let entries = outcomes.iter().filter_map(|outcome| outcome.found.as_ref());
            check_len("reply", entries.map(|entry| entry.record.as_ref().len()).sum())?;
            let results = outcomes.into_iter().map(|outcome| format.get(outcome, clock)).collect();
            buffer.offer(&proto::BatchGetResponse { results }, admission)?;
        }
        "BatchPut" => {
            let request = decode_batch("puts", &mut message)?;
            let reply = Box::pin(batch_put(node, validator, request)).await?;
            buffer.add(&reply, reply.results.iter().any(|put| put.stored), admission)?;
        }
        "BatchRemove" => {
            let request: proto::BatchRemoveRequest = decode_batch("keys", &mut message)?;
            let ops = batch("keys", request.keys, |key| validator.remove(key, None))?;
            let removed = run_all(node, ops).await?.iter().map(|it| u64::from(it.applied)).sum();
            buffer.push(&proto::BatchRemoveResponse { removed }, admission);
        }
        _ => return Err(Status::unimplemented("CacheService has no such method")),
    }
    Ok(buffer.into_response())
}

async fn run(node: &Node, op: Op) -> Result<Outcome, Status> {
    run_all(node, vec![op]).await?.pop().ok_or_else(|| Status::internal("no outcome"))
}

async fn run_all(node: &Node, ops: Vec<Op>) -> Result<Vec<Outcome>, Status> {
    let outcomes = node.execute(ops).await?;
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
    validator: Validator,
    request: proto::BatchPutRequest,
) -> Result<proto::BatchPutResponse, Status> {
    let formats: Vec<_> = request.puts.iter().map(ReplyFormat::of_put).collect();
    let dataset = node.store()?.dataset();
    let limits = dataset.target_limits();
    let ops = batch("puts", request.puts, |put| {
        let op = validator.put(put)?;
        op.check_fits(limits)?;
        Ok(op)
    })?;
    if formats.iter().any(|format| format.with_entry) {
        let len = previous_len(&dataset, &ops, &formats) + ops.len() * ENTRY_FRAMING;
        check_len("reply, with the previous values", len)?;
        node.admission.admit_message(len)?;
    }
    let outcomes = run_all(node, ops).await?.into_iter();
    let results =
        outcomes.zip(formats).map(|(outcome, format)| format.put(outcome, &node.clock)).collect();
    Ok(proto::BatchPutResponse { results })
}

/// The most that the previous values come to, as things stand before the puts are applied.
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

/// Counts the items first, since decoding millions of empty ones would take gigabytes.
fn decode_batch<T: prost::Message + Default>(
    field: &str,
    message: &mut Message,
) -> Result<T, Status> {
    /// In every batch request.
    const ITEMS_TAG: u32 = 1;
    if message.bytes.len() > 2 * MAX_BATCH_LEN {
        let (mut rest, mut items) = (&message.bytes[..], 0);
        while let Ok((tag, wire_type)) = decode_key(&mut rest)
            && skip_field(wire_type, tag, &mut rest, DecodeContext::default()).is_ok()
        {
            items += usize::from(tag == ITEMS_TAG);
        }
        if items > MAX_BATCH_LEN {
            return Err(Status::resource_exhausted(format!(
                "{field}: a batch holds at most {MAX_BATCH_LEN} items, but {items} were given"
            )));
        }
    }
    message.decode()
}
