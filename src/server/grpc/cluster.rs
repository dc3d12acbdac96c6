//! ClusterService: translates and delegates.

use std::sync::Arc;

use http::request::Parts;
use tonic::Status;

use super::forward;
use super::wire::{Call, Replies, encode};
use crate::rpc::proto::SwitchoverResponse;
use crate::server::failover::{Failover, recover, status, switch_over};

pub(super) const METHODS: [&str; 3] = ["GetClusterStatus", "Switchover", "Recover"];

pub(super) fn member(failover: Option<&Arc<Failover>>) -> Result<&Arc<Failover>, Status> {
    failover.ok_or_else(|| Status::failed_precondition("the server was started without --cluster"))
}

pub(super) async fn call(
    failover: Option<&Arc<Failover>>,
    call: &mut Call<'_>,
    (head, method): (&Parts, &str),
) -> Result<(), Status> {
    let (failover, mut replies) = (member(failover)?, Replies::default());
    let (node, mut message) = (&failover.node, call.only_message().await?);
    let successor = match method {
        // It is what an operator asks when nothing else works, so it never waits.
        "GetClusterStatus" => node.try_route(None).and_then(Result::ok).and_then(|it| it.successor),
        "Switchover" => node.route(call.stream, None).await?.successor,
        _ => node.successor(),
    };
    if let Some(successor) = successor {
        let forwarded = forward::message(&successor, call, head, message.spare()).await;
        if method != "GetClusterStatus" || forwarded.is_ok() || call.stream.has_begun_response() {
            return forwarded;
        }
    }
    match method {
        "GetClusterStatus" => encode::message(&mut replies.output, &status(failover)),
        "Switchover" => {
            call.stream.note_write();
            let switched = call.stream.finish(switch_over(failover)).await;
            let primary = switched.map_err(|it| Status::failed_precondition(format!("{it:#}")))?;
            encode::message(&mut replies.output, &SwitchoverResponse { primary });
        }
        _ => {
            let recovered = call.stream.finish(recover(failover, message.decode()?)).await?;
            encode::message(&mut replies.output, &recovered);
        }
    }
    call.send(replies);
    Ok(())
}
