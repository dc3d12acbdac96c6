//! Watch: a subscription's events as a response.

use std::sync::Arc;

use bytes::Buf;
use futures_util::stream::select_all;
use futures_util::{FutureExt, StreamExt};
use http::HeaderMap;
use http::request::Parts;
use tonic::{Code, Status};

use crate::cache::RemovalCause;
use crate::rpc::proto;
use crate::server::grpc::shards::open_each;
use crate::server::grpc::wire::{Call, Message, PipelineFramer, Replies, encode};
use crate::server::grpc::{forward, replies, requests};
use crate::server::role::{Membership, Node, ShardMap};
use crate::server::status::unavailable;
use crate::store::{Event, KeyFilter, StoreError};

const FLUSH_BYTES: usize = 64 << 10;

pub(super) async fn serve(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
    request: Message,
) -> Result<(), Status> {
    if !call.route.is_aimed() {
        return merge_shards(node, call, head, request).await.map_err(with_gap);
    }
    let (route, scope) = (call.route.clone(), call.scope.clone());
    // A slot that is only held for a move may stay after all.
    let has_slots = move |membership: &Membership| {
        let own =
            |map: &Arc<ShardMap>| Some(map.record.shard(membership.own_shard())?.slots.clone());
        let own = membership.map().as_ref().and_then(own);
        own.is_some_and(|own| own.is_all() || scope.as_ref().is_some_and(|scope| own.covers(scope)))
    };
    if route.is_here() && node.membership.as_deref().is_some_and(|it| !has_slots(it)) {
        return Err(StoreError::Elsewhere.into());
    }
    let is_outdated =
        move |it: &Membership| !it.standing().leads(&route) || route.is_here() && !has_slots(it);
    let interruption = node.stream_interruption(&call.route, is_outdated);
    let events = async {
        match call.route.successor.clone() {
            Some(successor) => forward::message((node, &successor), call, head, request).await,
            None => send_events(node, call, request).await,
        }
    };
    tokio::select! {
        biased;
        cause = interruption => Err(with_gap(cause)),
        ended = events => ended,
    }
}

fn with_gap(cause: Status) -> Status {
    const GAP: &str = "Removals in the gap are not reported";
    match cause.code() {
        Code::Unavailable if !cause.message().ends_with(GAP) => {
            unavailable(format!("{}. {GAP}", cause.message()))
        }
        _ => cause,
    }
}

/// It ends as soon as any shard's stream does.
async fn merge_shards(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
    request: Message,
) -> Result<(), Status> {
    let shards = open_each(node, call, head, &request).await?;
    let buffered = shards.iter().map(|(_, it)| it.from.window as usize).sum();
    let mut events = select_all(shards.into_iter().map(|(_, responses)| responses.into_stream()));
    let mut interruption = node.stream_interruption(&call.route, |_| false);
    call.begin_response(HeaderMap::new());
    loop {
        let next = async {
            tokio::select! {
                cause = &mut interruption => Some(Err(cause)),
                event = events.next() => event,
            }
        };
        let first = call
            .stream
            .wait(next)
            .await?
            .ok_or_else(|| unavailable("the shards have ended it"))??;
        let (mut replies, mut framer) = (Replies::default(), PipelineFramer::default());
        call.prepay(&mut replies, first.len()).await?;
        framer.pass_on(&mut replies.output, first, false);
        let mut ready = Ok(());
        while replies.output.remaining() < FLUSH_BYTES
            && ready.is_ok()
            && let Some(Some(event)) = events.next().now_or_never()
        {
            ready = event.map(|event| framer.pass_on(&mut replies.output, event, false));
        }
        call.send(replies);
        ready?;
        call.wait_for_reader_keeping(buffered).await?;
    }
}

/// Subscribes first, so a client that has the response's headers misses nothing later.
async fn send_events(node: &Node, call: &mut Call<'_>, mut request: Message) -> Result<(), Status> {
    let proto::WatchRequest { prefix, include_values, as_text } = request.decode()?;
    drop(request);
    call.stream.also_kept = prefix.len();
    requests::check_prefix(&prefix)?;
    let store = node.store(&call.route.target)?;
    let _place = node.admission.admit_watcher(&store)?;
    let subscription =
        store.watchers().subscribe(KeyFilter::new(prefix, call.scope.as_deref()), include_values);
    call.begin_response(HeaderMap::new());
    loop {
        let (size, mut replies) =
            (call.stream.wait(subscription.wait(FLUSH_BYTES)).await?, Replies::default());
        call.prepay(&mut replies, size).await?;
        call.stream.check_wanted()?;
        replies.output.bytes.reserve_exact(size);
        for event in subscription.take(size) {
            encode::message(&mut replies.output, &message(event, include_values, as_text));
        }
        call.send(replies);
        call.wait_for_reader().await?;
    }
}

fn message(event: Event, include_values: bool, as_text: bool) -> proto::WatchResponse {
    let mut message = proto::WatchResponse { dropped: event.dropped, ..Default::default() };
    if let Some((record, cause)) = event.removal {
        message.set_cause(match cause {
            RemovalCause::Evicted => proto::RemovalCause::Evicted,
            RemovalCause::Expired => proto::RemovalCause::Expired,
            RemovalCause::Removed => proto::RemovalCause::Removed,
            RemovalCause::Replaced => proto::RemovalCause::Replaced,
            RemovalCause::Cleared => proto::RemovalCause::Cleared,
        });
        let key = record.key().to_owned();
        let payload = include_values.then(|| replies::payload(record, as_text));
        message.entry = Some(proto::Entry { key, payload, ..Default::default() });
    }
    message
}
