//! The streams that copy the whole cache. Each runs on a thread of its own, a chunk ahead of its
//! reader, and holds no lock once the copy is made.

use std::io::{self, Write};
use std::sync::Arc;

use http::HeaderMap;
use tokio::sync::mpsc;
use tonic::Status;

use crate::cache::{Clock, Listing};
use crate::rpc::duration_to_proto;
use crate::rpc::proto::{self, ExportSnapshotResponse, ListEntriesResponse, ListKeysResponse};
use crate::server::grpc::replies::{self, ENTRY_FRAMING};
use crate::server::grpc::requests::check_prefix;
use crate::server::grpc::wire::{Call, Message, Replies, encode};
use crate::server::role::Node;
use crate::slot::SlotSet;
use crate::store::{
    Dataset, Entry, KeyFilter, ListingRoom, Record, SharedListing, Store, StoreError,
};

pub(crate) const LISTINGS: [&str; 3] = ["ListKeys", "ListEntries", "ExportSnapshot"];
pub(super) const CHUNK_BYTES: usize = 128 << 10;

pub(crate) async fn list(
    node: &Node,
    call: &mut Call<'_>,
    method: &str,
    request: Message,
) -> Result<(), Status> {
    match method {
        "ListKeys" => keys(node, call, { request }.decode()?).await,
        "ListEntries" => entries(node, call, { request }.decode()?).await,
        _ => export(node, call).await,
    }
}

/// Takes each chunk with about the length of its message.
pub(super) struct Sink<T>(pub mpsc::Sender<(T, usize)>);

impl<T> Sink<T> {
    fn send(&self, chunk: T, len: usize) -> Result<(), Status> {
        self.0.blocking_send((chunk, len)).map_err(|_| Status::cancelled("the stream has ended"))
    }
}

/// What a listing is made from.
struct Source {
    store: Arc<Store>,
    dataset: Arc<Dataset>,
    room: ListingRoom,
    /// `None` for all.
    slots: Option<SlotSet>,
}

/// Ends with OK only if `produce` did, so that a listing cut short never looks whole.
async fn send_all<T: Send + 'static, R: prost::Message>(
    node: &Node,
    call: &mut Call<'_>,
    produce: impl FnOnce(Source, Sink<T>) -> Result<(), Status> + Send + 'static,
    reply: impl Fn(T) -> R,
) -> Result<(), Status> {
    let mut pending = node.begin_call(call.stream, false).await?;
    let store = node.store(&call.route.target)?;
    let (place, dataset) = (node.admission.admit_listing(&store)?, store.dataset());
    // The entries of a cache that has moved may have been freed already.
    if node.successor().is_some() {
        return Err(StoreError::Closed.into());
    }
    // Under a memory limit the listing lets go of removed entries. Without one it keeps them alive.
    if node.memory.is_none() {
        let (entries, removed) = (dataset.used_bytes(), store.watchers().tally());
        call.stream
            .account()
            .count_when_stalled(Box::new(move || removed.removed_weight().min(entries)));
    }
    let (chunks, mut received) = mpsc::channel(1);
    let slots = call.scope.as_deref().cloned();
    let producer = tokio::task::spawn_blocking(move || {
        let (_place, room) = (place, dataset.room_for_caller()?);
        produce(Source { store, dataset, room, slots }, Sink(chunks))
    });
    // In a cluster, it may still have to be sent elsewhere.
    if pending.is_none() {
        call.begin_response(HeaderMap::new());
    }
    loop {
        let next = call.stream.wait(received.recv()).await?;
        // The whole listing has been taken by the time of its first chunk.
        if let Some(pending) = pending.take() {
            pending.confirm(call.stream, false).await?;
            node.check_scope(call.scope.as_deref())?;
            call.begin_response(HeaderMap::new());
        }
        let Some((chunk, len)) = next else { break };
        send_chunk(call, len, || reply(chunk)).await?;
    }
    producer.await.map_err(|error| Status::internal(error.to_string()))?
}

/// `reply` makes a message of about `len` bytes, once there is room for it.
pub(super) async fn send_chunk<R: prost::Message>(
    call: &mut Call<'_>,
    len: usize,
    reply: impl FnOnce() -> R,
) -> Result<(), Status> {
    let mut replies = Replies::default();
    call.prepay(&mut replies, len).await?;
    call.stream.check_wanted()?;
    encode::message(&mut replies.output, &reply());
    call.send(replies);
    call.wait_for_reader().await
}

/// Calls `send` with the first `limit` unexpired entries, in chunks of about [`CHUNK_BYTES`] by `size`.
fn in_chunks(
    clock: &Clock,
    listing: SharedListing<Listing<Record>>,
    limit: u64,
    size: impl Fn(&Record) -> usize,
    mut send: impl FnMut(Vec<Entry>, usize) -> Result<(), Status>,
) -> Result<(), Status> {
    let limit = usize::try_from(limit).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
    let unexpired = listing.filter(|listed| !clock.has_passed(listed.expiry.deadline));
    let (mut chunk, mut bytes) = (Vec::new(), 0);
    for listed in unexpired.take(limit) {
        let added = size(&listed.data) + ENTRY_FRAMING;
        if bytes > 0 && bytes + added > CHUNK_BYTES {
            send(std::mem::take(&mut chunk), std::mem::take(&mut bytes))?;
        }
        bytes += added;
        chunk.push(Entry { record: listed.data, deadline: listed.expiry.deadline });
    }
    if chunk.is_empty() { Ok(()) } else { send(chunk, bytes) }
}

async fn keys(
    node: &Node,
    call: &mut Call<'_>,
    request: proto::ListKeysRequest,
) -> Result<(), Status> {
    check_prefix(&request.prefix)?;
    let clock = node.clock.clone();
    let produce = move |Source { dataset, room, slots, .. }, sink: Sink<_>| {
        let proto::ListKeysRequest { prefix, limit, with_details } = request;
        let size = |it: &Record| it.key().len() + if with_details { tags_len(it) } else { 0 };
        let detail = |Entry { record, deadline }| proto::KeyInfo {
            key: record.key().to_owned(),
            bytes: Some(record.weight().into()),
            ttl: clock.remaining(deadline).map(duration_to_proto),
            tags: record.tags().to_strings(),
        };
        in_chunks(
            &clock,
            dataset.list(room, &KeyFilter::new(prefix, slots.as_ref())),
            limit,
            size,
            |chunk, len| {
                let (mut reply, chunk) = (ListKeysResponse::default(), chunk.into_iter());
                match with_details {
                    true => reply.details = chunk.map(detail).collect(),
                    false => {
                        reply.keys = chunk.map(|entry| entry.record.key().to_owned()).collect()
                    }
                }
                sink.send(reply, len)
            },
        )
    };
    send_all(node, call, produce, |reply| reply).await
}

/// The most that its tags take in a reply.
fn tags_len(record: &Record) -> usize {
    record.tags().iter().map(|tag| 3 + tag.len()).sum()
}

async fn entries(
    node: &Node,
    call: &mut Call<'_>,
    request: proto::ListEntriesRequest,
) -> Result<(), Status> {
    check_prefix(&request.prefix)?;
    let (clock, as_text) = (node.clock.clone(), request.as_text);
    let produce = move |Source { store, dataset, room, slots }, sink: Sink<_>| {
        let listing = dataset.list(room, &KeyFilter::new(request.prefix, slots.as_ref()));
        let version = listing.read(|listing| listing.version);
        let check_unchanged = || {
            let is_replaced = || !Arc::ptr_eq(&dataset, &store.dataset());
            if request.fail_fast && (dataset.cache.raw().changed_since(version) || is_replaced()) {
                return Err(Status::aborted("the cache's contents changed during the listing"));
            }
            Ok(())
        };
        in_chunks(
            &clock,
            listing,
            request.limit,
            |it| it.data_len() + tags_len(it),
            |chunk, len| {
                check_unchanged()?;
                sink.send(chunk, len)
            },
        )?;
        check_unchanged()
    };
    let to_proto = |entry: Entry| proto::Entry {
        key: entry.record.key().to_owned(),
        tags: entry.record.tags().to_strings(),
        ..replies::entry(entry, as_text, &node.clock)
    };
    let reply =
        |chunk: Vec<_>| ListEntriesResponse { entries: chunk.into_iter().map(to_proto).collect() };
    send_all(node, call, produce, reply).await
}

async fn export(node: &Node, call: &mut Call<'_>) -> Result<(), Status> {
    let produce = |Source { dataset, room, slots, .. }, sink: Sink<_>| {
        let exported = dataset.export_snapshot((room, slots.as_ref()), &sink);
        sink.end_export(exported.map_err(|error| Status::aborted(error.to_string()))?)
    };
    send_all(node, call, produce, |response| response).await
}

impl Sink<ExportSnapshotResponse> {
    pub fn end_export(&self, left_out: u64) -> Result<(), Status> {
        let last =
            ExportSnapshotResponse { left_out_entries: Some(left_out), ..Default::default() };
        if left_out == 0 { Ok(()) } else { self.send(last, 0) }
    }
}

impl Write for &Sink<ExportSnapshotResponse> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(CHUNK_BYTES)];
        let chunk = ExportSnapshotResponse { chunk: bytes.to_vec().into(), left_out_entries: None };
        let sent = self.send(chunk, bytes.len());
        sent.map(|()| bytes.len()).map_err(|status| io::Error::other(status.message()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
