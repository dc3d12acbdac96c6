//! ImportSnapshot for several shards: the file is cut up by slot as it comes. No shard gets the end of
//! its part until the whole file has proved intact.

use std::io::{self, Write};
use std::sync::Arc;

use bytes::Bytes;
use futures_util::future::join_all;
use futures_util::stream;
use http::request::Parts;
use http_body::Frame;
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tokio::task::spawn_blocking;
use tonic::Status;

use super::calls::check_is_at_rest;
use super::sums;
use crate::persist::snapshot;
use crate::rpc::proto::{
    GetHotKeysRequest, GetHotKeysResponse, ImportSnapshotRequest, ImportSnapshotResponse,
    SnapshotInfo,
};
use crate::server::grpc::admin::listings::{CHUNK_BYTES, send_chunk};
use crate::server::grpc::relay::{Pieces, streamed_body};
use crate::server::grpc::shards::{
    Answers, Each, Name, Responses, ask_each, framed, head_for, with_scope,
};
use crate::server::grpc::tonic_service::next_message;
use crate::server::grpc::wire::{Call, decode};
use crate::server::role::{Node, ShardMap, Transfer};
use crate::store::{Record, StoreError};

/// A cheap call, which finds a shard that is down or lacks the cache before anything is sent.
const PROBE: Each = Each::READ.of("/warmcache.v1.AdminService/GetHotKeys");

/// One shard's request.
struct Part(Pieces);

pub(in crate::server::grpc::admin) async fn import(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
) -> Result<(), Status> {
    let probe = framed(&GetHotKeysRequest { limit: 1 });
    ask_each::<GetHotKeysResponse>(node, call, (head, PROBE), probe).await?.all()?;
    check_is_at_rest(node)?;
    let (Some(membership), head) = (&node.membership, head_for(node, call, head, None)?) else {
        return Ok(());
    };
    let map = membership.map().clone().ok_or_else(|| membership.refusal())?;
    let (mut parts, mut calls) = (Vec::new(), Vec::new());
    for (shard, lead) in map.record.shards.iter().zip(&map.leads) {
        let to = membership.way_by(lead).into_successor()?;
        let ((pieces, body), head) = (streamed_body(), with_scope(&head, &shard.slots)?);
        parts.push(Part(pieces));
        calls.push(async move {
            let mut body = Some(body);
            let response = to.unless_lost(to.call(&head, || body.take())).await?;
            let reply = Responses::of(to, response)?.next().await?;
            decode::<ImportSnapshotResponse>(reply.unwrap_or_default())
        });
    }
    call.stream.also_kept = parts.len() * 2 * CHUNK_BYTES;

    let (chunks, mut received) = mpsc::channel(1);
    let source =
        Transfer::new(stream::poll_fn(move |it| received.poll_recv(it)), Handle::current());
    let splitting = spawn_blocking({
        let map = map.clone();
        move || split(source, parts, &map)
    });
    let outcomes = tokio::spawn(join_all(calls));
    let fed = feed(call, chunks).await;
    let (split, outcomes) = call.stream.finish(async { (splitting.await, outcomes.await) }).await;
    let (split, outcomes) =
        split.and_then(|it| Ok((it, outcomes?))).map_err(|it| Status::internal(it.to_string()))?;
    let mut answers = Answers::of_write(map.record.shards.iter().map(Name::of).zip(outcomes));
    let size_bytes = match split {
        Ok(len) => Some(len),
        Err(Cut::Source(status)) => return fed.and(Err(status)),
        // Unless some are done, the others that have failed because of that one are of no interest.
        Err(Cut::Shard(index)) => {
            let is_undone = answers.done.is_empty();
            answers.failed.retain(|(name, _)| !is_undone || name.id == map.leads[index].shard);
            None
        }
    };
    let restored = sums::snapshot(answers.all()?.into_iter().map(|(_, it)| it.snapshot));
    let snapshot = restored.map(|it| SnapshotInfo { size_bytes, ..it });
    send_chunk(call, 0, || ImportSnapshotResponse { snapshot }).await
}

/// Passes the caller's chunks on until they end, or are no longer read.
async fn feed(
    call: &mut Call<'_>,
    chunks: mpsc::Sender<Result<Bytes, Status>>,
) -> Result<(), Status> {
    let fed = async {
        while let Some(mut message) = next_message(call).await? {
            let ImportSnapshotRequest { chunk } = message.decode()?;
            if call.stream.wait(chunks.send(Ok(chunk))).await?.is_err() {
                break;
            }
        }
        call.stream.check_wanted()
    };
    let fed = fed.await;
    if let Err(status) = &fed {
        // So that a request which broke off does not look whole.
        let _ = chunks.send(Err(status.clone())).await;
    }
    fed
}

/// Why a file was not passed on whole.
enum Cut {
    Source(Status),
    /// The one with this index has stopped reading.
    Shard(usize),
}

/// Returns the file's length. It blocks.
fn split(
    mut source: Transfer<impl futures_util::Stream<Item = Result<Bytes, Status>> + Unpin>,
    mut parts: Vec<Part>,
    map: &Arc<ShardMap>,
) -> Result<u64, Cut> {
    let place = |record: &Record| map.owner_of(map.slot_of(record.key())).unwrap_or_default();
    let Err(error) = snapshot::split(&mut source, &mut parts, place) else { return Ok(source.len) };
    let refused = || StoreError::Restore { name: "the file".into(), error: error.into() }.into();
    Err(match parts.iter().position(|part| part.0.is_closed()) {
        Some(index) => Cut::Shard(index),
        None => Cut::Source(source.failure.take().unwrap_or_else(refused)),
    })
}

impl Write for Part {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let chunk = Bytes::copy_from_slice(&bytes[..bytes.len().min(CHUNK_BYTES)]);
        let (len, request) = (chunk.len(), framed(&ImportSnapshotRequest { chunk }));
        self.0
            .blocking_send(Ok(Frame::data(request)))
            .map(|()| len)
            .map_err(|_| io::ErrorKind::BrokenPipe.into())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
