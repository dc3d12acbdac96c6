//! The listings of all the shards as one. Each shard's entries keep their order, and the shards take
//! turns, so the whole is only about in the order of use.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use bytes::{Buf, Bytes};
use futures_util::{Stream, StreamExt, TryStreamExt};
use http::HeaderMap;
use http::request::Parts;
use prost::encoding::{DecodeContext, decode_key, skip_field};
use tokio::runtime::Handle;
use tokio::sync::mpsc;
use tonic::Status;

use crate::persist::snapshot;
use crate::rpc::proto::{ExportSnapshotResponse, ListKeysRequest};
use crate::server::grpc::admin::listings::{CHUNK_BYTES, Sink, send_chunk};
use crate::server::grpc::shards::{Name, Responses, open_each};
use crate::server::grpc::wire::{Call, Message, PipelineFramer, Replies, decode};
use crate::server::role::{Node, Transfer};
use crate::store::Record;

pub(super) async fn list(
    node: &Node,
    call: &mut Call<'_>,
    (head, method): (&Parts, &str),
    mut message: Message,
) -> Result<(), Status> {
    // A shard begins its response only once it has its listing, and knows that to be of its own slots.
    let shards = open_each(node, call, head, &message).await?;
    call.stream.also_kept =
        shards.iter().map(|(_, it)| it.from.window as usize + 4 * CHUNK_BYTES).sum();
    call.begin_response(HeaderMap::new());
    let messages = |(name, responses): (Name, Responses)| {
        responses
            .into_stream()
            .map_err(move |it| Status::new(it.code(), format!("{name}: {}", it.message())))
    };
    let owners = shards.iter().map(|(name, _)| name.id).collect();
    let shards = shards.into_iter().map(messages);
    if method == "ExportSnapshot" {
        return export(call, owners, shards).await;
    }
    // ListEntries has its limit under the same number.
    let ListKeysRequest { limit, .. } = message.decode()?;
    take_turns(call, shards.collect(), if limit == 0 { u64::MAX } else { limit }).await
}

/// Each field of a listing's message is one item, so they are passed on without being decoded.
async fn take_turns(
    call: &mut Call<'_>,
    shards: Vec<impl Stream<Item = Result<Bytes, Status>> + Unpin>,
    mut limit: u64,
) -> Result<(), Status> {
    let (mut turns, mut chunk): (VecDeque<_>, _) =
        (shards.into_iter().map(|it| (it, Bytes::new())).collect(), Vec::new());
    while limit > 0
        && let Some((mut messages, mut items)) = turns.pop_front()
    {
        if items.is_empty() {
            if let Some(next) = call.stream.wait(messages.next()).await? {
                turns.push_front((messages, next?));
            }
            continue;
        }
        let mut rest = &items[..];
        let skipped = decode_key(&mut rest).and_then(|(number, kind)| {
            skip_field(kind, number, &mut rest, DecodeContext::default())
        });
        let len = skipped
            .map(|()| items.len() - rest.len())
            .map_err(|it| Status::internal(it.to_string()))?;
        if !chunk.is_empty() && chunk.len() + len > CHUNK_BYTES {
            send(call, std::mem::take(&mut chunk)).await?;
        }
        chunk.extend_from_slice(&items[..len]);
        items.advance(len);
        turns.push_back((messages, items));
        limit -= 1;
    }
    if chunk.is_empty() { Ok(()) } else { send(call, chunk).await }
}

async fn send(call: &mut Call<'_>, message: Vec<u8>) -> Result<(), Status> {
    let mut replies = Replies::default();
    call.prepay(&mut replies, message.len()).await?;
    PipelineFramer::default().pass_on(&mut replies.output, message.into(), false);
    call.send(replies);
    call.wait_for_reader().await
}

async fn export(
    call: &mut Call<'_>,
    owners: Vec<u32>,
    shards: impl Iterator<Item = impl Stream<Item = Result<Bytes, Status>> + Unpin + Send + 'static>,
) -> Result<(), Status> {
    let left_out = Arc::new(AtomicU64::new(0));
    let transfer = |messages| {
        let left_out = left_out.clone();
        let chunk = move |message: Result<Bytes, Status>| {
            let response: ExportSnapshotResponse = decode(message?)?;
            left_out.fetch_add(response.left_out_entries(), Relaxed);
            Ok(response.chunk)
        };
        Transfer::new(StreamExt::map(messages, chunk), Handle::current())
    };
    let (mut sources, (chunks, mut merged)): (Vec<_>, _) =
        (shards.map(transfer).collect(), mpsc::channel(1));
    let merging = tokio::task::spawn_blocking(move || {
        let sink = Sink(chunks);
        let merged = snapshot::merge::<Record>(&mut sources, &owners, &sink);
        let failure = sources.iter_mut().find_map(|source| source.failure.take());
        merged.map_err(|error| failure.unwrap_or_else(|| Status::aborted(error.to_string())))?;
        sink.end_export(left_out.load(Relaxed))
    });
    while let Some((chunk, len)) = call.stream.wait(merged.recv()).await? {
        send_chunk(call, len, || chunk).await?;
    }
    merging.await.map_err(|error| Status::internal(error.to_string()))?
}
