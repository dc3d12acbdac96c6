//! Watch: a subscription's events as a response.

use http::HeaderMap;
use http::request::Parts;
use tonic::{Code, Status};

use crate::cache::RemovalCause;
use crate::rpc::proto;
use crate::server::grpc::wire::{Call, Message, Replies, encode};
use crate::server::grpc::{forward, replies, requests};
use crate::server::role::{Interruption, Node, Successor};
use crate::server::status::unavailable;
use crate::store::Event;

const FLUSH_BYTES: usize = 64 << 10;

pub(super) async fn serve(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
    request: Message,
    (successor, interruption): (Option<&Successor>, Interruption),
) -> Result<(), Status> {
    let events = async {
        match successor {
            Some(successor) => forward::message(successor, call, head, request).await,
            None => send_events(node, call, request).await,
        }
    };
    tokio::select! {
        biased;
        cause = interruption => match cause.code() {
            Code::Unavailable => {
                Err(unavailable(format!("{}. Removals in the gap are not reported", cause.message())))
            }
            _ => Err(cause),
        },
        ended = events => ended,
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
    let subscription = store.watchers().subscribe(prefix, include_values);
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
