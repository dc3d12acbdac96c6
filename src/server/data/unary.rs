//! The methods with one request and one reply.

use http::Response;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use tonic::Status;
use tonic::body::Body;

use super::framing::{Message, Outbox, check_len};
use crate::rpc::{MAX_BATCH_LEN, NODE_HEADER, proto};
use crate::server::node::Node;
use crate::server::replies::{ENTRY_FRAMING, View};
use crate::server::requests::{Rules, batch};
use crate::store::{Live, Op, Outcome, StoreError, weigh};

pub(super) async fn answer(
    node: &Node,
    rules: Rules,
    method: &str,
    mut message: Message,
) -> Result<Response<Body>, Status> {
    let (clock, admission) = (&node.clock, &node.admission);
    let mut outbox = Outbox::default();
    match method {
        "Get" => {
            let request: proto::GetRequest = message.decode()?;
            let outcome = run(node, rules.read(request.key, request.peek)?).await?;
            outbox.offer(&View::of_get(request.as_text).get(outcome, clock), admission)?;
        }
        "Contains" => {
            let request: proto::ContainsRequest = message.decode()?;
            let found = run(node, rules.read(request.key, true)?).await?.held.is_some();
            outbox.push(&proto::ContainsResponse { found }, admission);
            let mut response = outbox.into_response();
            response.headers_mut().insert(NODE_HEADER, node.id.into());
            return Ok(response);
        }
        "Put" => {
            let request = message.decode()?;
            let view = View::of_put(&request);
            let reply = view.put(run(node, rules.put(request)?).await?, clock);
            outbox.add(&reply, reply.stored, admission)?;
        }
        "Remove" => {
            let request = message.decode()?;
            let view = View::of_remove(&request);
            let outcome = run(node, rules.remove(request.key, request.condition)?).await?;
            let reply = view.remove(outcome, clock);
            outbox.add(&reply, reply.removed, admission)?;
        }
        "SetTtl" => {
            let found = run(node, rules.set_ttl(message.decode()?)?).await?.applied;
            outbox.push(&proto::SetTtlResponse { found }, admission);
        }
        "BatchGet" => {
            let request: proto::BatchGetRequest = decode_batch("keys", &mut message)?;
            let ops = batch("keys", request.keys, |key| rules.read(key, false))?;
            let view = View::of_get(request.as_text);
            let outcomes = run_all(node, ops).await?;
            // Before any is copied as text: a few keys can stand for gigabytes.
            let held = outcomes.iter().filter_map(|outcome| outcome.held.as_ref());
            check_len("reply", held.map(|held| held.record.as_ref().len()).sum())?;
            let results = outcomes.into_iter().map(|outcome| view.get(outcome, clock)).collect();
            outbox.offer(&proto::BatchGetResponse { results }, admission)?;
        }
        "BatchPut" => {
            let request = decode_batch("puts", &mut message)?;
            let reply = Box::pin(batch_put(node, rules, request)).await?;
            outbox.add(&reply, reply.results.iter().any(|put| put.stored), admission)?;
        }
        "BatchRemove" => {
            let request: proto::BatchRemoveRequest = decode_batch("keys", &mut message)?;
            let ops = batch("keys", request.keys, |key| rules.remove(key, None))?;
            let removed = run_all(node, ops).await?.iter().map(|it| u64::from(it.applied)).sum();
            outbox.push(&proto::BatchRemoveResponse { removed }, admission);
        }
        _ => return Err(Status::unimplemented("CacheService has no such method")),
    }
    Ok(outbox.into_response())
}

async fn run(node: &Node, op: Op) -> Result<Outcome, Status> {
    run_all(node, vec![op]).await?.pop().ok_or_else(|| Status::internal("no outcome"))
}

async fn run_all(node: &Node, ops: Vec<Op>) -> Result<Vec<Outcome>, Status> {
    Ok(node.execute(ops).await?.into_iter().collect::<Result<_, _>>()?)
}

async fn batch_put(
    node: &Node,
    rules: Rules,
    request: proto::BatchPutRequest,
) -> Result<proto::BatchPutResponse, Status> {
    let views: Vec<_> = request.puts.iter().map(View::of_put).collect();
    let live = node.store()?.live().clone();
    let limits = live.cache.raw().target_limits();
    let ops = batch("puts", request.puts, |put| {
        let op = rules.put(put)?;
        if let Op::Put { record, .. } = &op {
            limits.check_fits(weigh(record)).map_err(StoreError::from)?;
        }
        Ok(op)
    })?;
    if views.iter().any(|view| view.with_entry) {
        let len = previous_len(&live, &ops, &views) + ops.len() * ENTRY_FRAMING;
        check_len("reply, with the previous values", len)?;
        node.admission.admit_message(len)?;
    }
    let outcomes = run_all(node, ops).await?.into_iter();
    let results =
        outcomes.zip(views).map(|(outcome, view)| view.put(outcome, &node.clock)).collect();
    Ok(proto::BatchPutResponse { results })
}

/// The most that the previous values come to, as things stand before the puts are applied.
fn previous_len(live: &Live, ops: &[Op], views: &[View]) -> usize {
    let mut largest = std::collections::HashMap::new();
    let mut total = 0;
    for (op, view) in ops.iter().zip(views) {
        let Op::Put { record, .. } = op else { continue };
        let held = || live.peek(record.key()).map_or(0, |held| held.record.as_ref().len());
        let len = largest.entry(record.key()).or_insert_with(held);
        total += if view.with_entry { *len } else { 0 };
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
