//! ImportSnapshot: restoring from a file that the caller sends.

use std::sync::Arc;
use std::task::Poll;

use futures_util::{FutureExt, StreamExt, TryStreamExt, stream};
use tokio::runtime::Handle;
use tokio::sync::Semaphore;
use tonic::{Status, Streaming};

use crate::rpc::proto::ImportSnapshotRequest;
use crate::server::role::{Node, Route, Target, Transfer};
use crate::store::{Caller, SnapshotInfo};

/// `turn` has one permit, since each import builds a second cache.
pub(super) async fn import(
    node: &Node,
    target: &Target,
    turn: &Arc<Semaphore>,
    (caller, messages): (Caller, Streaming<ImportSnapshotRequest>),
) -> Result<SnapshotInfo, Status> {
    let busy = |_| Status::resource_exhausted("another ImportSnapshot is under way");
    let permit = turn.clone().try_acquire_owned().map_err(busy)?;
    let route = Route::here(target.clone());
    let mut interruption =
        node.stream_interruption(&route.clone(), move |it| !it.standing().leads(&route)).fuse();
    let mut chunks = messages.map_ok(|message| message.chunk);
    let chunks = stream::poll_fn(move |context| match interruption.poll_unpin(context) {
        Poll::Ready(status) => Poll::Ready(Some(Err(status))),
        Poll::Pending => chunks.poll_next_unpin(context),
    });
    let mut transfer = Transfer::new(chunks, Handle::current());
    let imported = node.blocking(target, move |store| {
        let (_permit, restored) = (permit, store.restore_from(&mut transfer, &caller));
        match transfer.failure {
            Some(status) => Ok(Err(status)),
            None => restored.map(|info| Ok(SnapshotInfo { size_bytes: transfer.len, ..info })),
        }
    });
    imported.await?
}
