//! The streams that copy the whole cache. Each runs on a thread of its own, a chunk ahead of its
//! reader, and holds no lock once the copy is made.

use std::io::{self, Write};
use std::sync::Arc;

use futures_util::stream::{self, BoxStream};
use tokio::sync::mpsc;
use tonic::{Response, Status};

use crate::cache::{Clock, Listing};
use crate::rpc::proto::{self, ExportSnapshotResponse, ListEntriesResponse, ListKeysResponse};
use crate::server::grpc::replies::{self, ENTRY_FRAMING};
use crate::server::grpc::requests::check_prefix;
use crate::server::net::Estimate;
use crate::server::role::Node;
use crate::store::{Dataset, Entry, Record, SharedCopy, Store};

const CHUNK_BYTES: usize = 1 << 20;

pub(crate) type Chunks<T> = BoxStream<'static, Result<T, Status>>;
type Reply<T> = Result<Response<Chunks<T>>, Status>;

struct Sink<T>(mpsc::Sender<T>);

impl<T> Sink<T> {
    fn send(&self, chunk: T) -> Result<(), Status> {
        self.0.blocking_send(chunk).map_err(|_| Status::cancelled("the stream has ended"))
    }
}

/// Ends with OK only if `produce` did, so that a listing cut short never looks whole.
fn spawn<T: Send + 'static>(
    node: &Node,
    produce: impl FnOnce(&Store, Arc<Dataset>, Sink<T>) -> Result<(), Status> + Send + 'static,
) -> Reply<T> {
    let store = node.store()?;
    let permit = node.admission.listings.take()?;
    let (chunks, received) = mpsc::channel(1);
    // Under a memory limit the copy lets go of removed entries, so it keeps none alive.
    let estimate = node.memory.is_none().then(|| kept_alive(&store));
    let producer = tokio::task::spawn_blocking(move || {
        let (_permit, dataset) = (permit, store.dataset());
        produce(&store, dataset, Sink(chunks))
    });
    let mut response: Response<Chunks<T>> = Response::new(Box::pin(stream::try_unfold(
        (received, producer),
        |(mut received, producer)| async {
            match received.recv().await {
                Some(chunk) => Ok(Some((chunk, (received, producer)))),
                None => producer
                    .await
                    .map_err(|error| Status::internal(error.to_string()))?
                    .map(|()| None),
            }
        },
    )));
    if let Some(estimate) = estimate {
        response.extensions_mut().insert(estimate);
    }
    Ok(response)
}

/// A copy shares its entries with the cache, so it keeps alive only those that have left since.
fn kept_alive(store: &Store) -> Estimate {
    let (entries, removed) = (store.dataset().used_bytes(), store.watchers().tally());
    Arc::new(move || removed.bytes().min(entries))
}

/// Calls `send` with the first `limit` unexpired entries, in chunks of about 1 MiB by `size`.
fn in_chunks(
    clock: &Clock,
    listing: SharedCopy<Listing<Record>>,
    limit: u64,
    size: impl Fn(&Record) -> usize,
    mut send: impl FnMut(Vec<Entry>) -> Result<(), Status>,
) -> Result<(), Status> {
    let limit = usize::try_from(limit).ok().filter(|&limit| limit > 0).unwrap_or(usize::MAX);
    let unexpired = listing.filter(|listed| !clock.has_passed(listed.expiry.deadline));
    let (mut chunk, mut bytes) = (Vec::new(), 0);
    for listed in unexpired.take(limit) {
        let added = size(&listed.data) + ENTRY_FRAMING;
        if bytes > 0 && bytes + added > CHUNK_BYTES {
            send(std::mem::take(&mut chunk))?;
            bytes = 0;
        }
        bytes += added;
        chunk.push(Entry { record: listed.data, deadline: listed.expiry.deadline });
    }
    if chunk.is_empty() { Ok(()) } else { send(chunk) }
}

pub(super) fn keys(node: &Node, request: proto::ListKeysRequest) -> Reply<ListKeysResponse> {
    check_prefix(&request.prefix)?;
    let clock = node.clock.clone();
    spawn(node, move |_, dataset, sink| {
        let size = |record: &Record| record.key().len();
        in_chunks(&clock, dataset.list(&request.prefix), request.limit, size, |chunk| {
            let keys = chunk.iter().map(|entry| entry.record.key().to_owned()).collect();
            sink.send(ListKeysResponse { keys })
        })
    })
}

pub(super) fn entries(
    node: &Node,
    request: proto::ListEntriesRequest,
) -> Reply<ListEntriesResponse> {
    check_prefix(&request.prefix)?;
    let clock = node.clock.clone();
    spawn(node, move |store, dataset, sink| {
        let listing = dataset.list(&request.prefix);
        let version = listing.read(|listing| listing.version);
        let check_unchanged = || {
            let is_replaced = || !Arc::ptr_eq(&dataset, &store.dataset());
            if request.fail_fast && (dataset.cache.raw().changed_since(version) || is_replaced()) {
                return Err(Status::aborted("the cache's contents changed during the listing"));
            }
            Ok(())
        };
        let to_proto = |entry: Entry| proto::Entry {
            key: entry.record.key().to_owned(),
            ..replies::entry(entry, request.as_text, &clock)
        };
        in_chunks(&clock, listing, request.limit, Record::data_len, |chunk| {
            check_unchanged()?;
            sink.send(ListEntriesResponse { entries: chunk.into_iter().map(to_proto).collect() })
        })?;
        check_unchanged()
    })
}

pub(super) fn export(node: &Node) -> Reply<ExportSnapshotResponse> {
    spawn(node, |_, dataset, sink| {
        let exported = dataset.export_snapshot(&sink);
        match exported.map_err(|error| Status::aborted(error.to_string()))? {
            0 => Ok(()),
            left_out => sink.send(ExportSnapshotResponse {
                left_out_entries: Some(left_out),
                ..Default::default()
            }),
        }
    })
}

impl Write for &Sink<ExportSnapshotResponse> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = &bytes[..bytes.len().min(CHUNK_BYTES)];
        let sent = self
            .send(ExportSnapshotResponse { chunk: bytes.to_vec().into(), left_out_entries: None });
        sent.map(|()| bytes.len()).map_err(|status| io::Error::other(status.message()))
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
