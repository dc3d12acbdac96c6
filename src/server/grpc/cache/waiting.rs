//! A get that waits for another caller's load.

use std::time::Duration;

use prost::Message as _;
use tokio::time::{Instant, sleep_until};
use tonic::Status;

use super::run::{Values, run};
use crate::rpc::{MAX_TIMEOUT, duration_to_proto, proto};
use crate::server::grpc::wire::{Call, Message, Replies};
use crate::server::role::{Membership, Node};
use crate::store::{LeaseAnswer, Op, Outcome};

/// Repeats `op` whenever another caller's lease ends, until it hits, gets a lease, or `wait` is
/// over. After an error, `spare`, the copy kept for forwarding, asks only for the time left.
pub(super) async fn get(
    node: &Node,
    call: &mut Call<'_>,
    replies: &mut Replies,
    op: Op,
    wait: Duration,
    spare: &mut Message,
) -> Result<Outcome, Status> {
    let until = Instant::now() + wait.min(MAX_TIMEOUT);
    let outcome = repeat(node, call, replies, op, until).await;
    if outcome.is_err() {
        *spare = shorten(std::mem::take(spare), until - Instant::now());
    }
    outcome
}

async fn repeat(
    node: &Node,
    call: &mut Call<'_>,
    replies: &mut Replies,
    mut op: Op,
    until: Instant,
) -> Result<Outcome, Status> {
    let key = node.membership.as_ref().map(|_| op.key().to_owned()).unwrap_or_default();
    let is_outdated =
        move |it: &Membership| it.log.ownership.slots().is_none_or(|slots| !slots.has_key(&key));
    let (mut interruption, mut is_waiting) =
        (node.stream_interruption(&call.route, is_outdated), false);
    loop {
        let outcome = run(node, call, replies, op.clone(), Values::Sent).await?;
        let lease_end = match outcome.lease {
            Some(LeaseAnswer::Loading(end))
                if outcome.found.is_none() && Instant::now() < until =>
            {
                end
            }
            _ => return Ok(outcome),
        };
        *replies = Replies::default();
        if !is_waiting {
            node.admission.check_may_wait()?;
            is_waiting = true;
        }
        let woken = async {
            tokio::select! {
                () = lease_end.wait() => Ok(()),
                () = sleep_until(until) => Ok(()),
                status = &mut interruption => Err(status),
            }
        };
        call.stream.wait(woken).await??;
        // A lease must not go to a caller that has left.
        call.stream.check_wanted()?;
        if let Op::Get { options: Some(options), .. } = &mut op {
            options.is_repeat = true;
        }
    }
}

/// Limits a get's wait, for forwarding it. A process that is draining must answer before it ends.
pub(super) fn shorten(mut get: Message, longest: Duration) -> Message {
    if let Ok(mut request) = proto::GetRequest::decode(get.bytes.clone())
        && request.wait.is_some_and(|wait| Duration::try_from(wait).is_ok_and(|it| it > longest))
    {
        request.wait = Some(duration_to_proto(longest));
        get.bytes = request.encode_to_vec().into();
    }
    get
}
