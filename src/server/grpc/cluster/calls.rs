//! From one of ClusterService's methods to its work, here or on the right node.

use std::sync::Arc;

use http::request::Parts;
use tonic::Status;

use super::{places, recovery, reshape, survey};
use crate::rpc::proto::{RemoveNodeResponse, ScaleResponse, SwitchoverRequest, SwitchoverResponse};
use crate::server::failover::{Failover, switch_over};
use crate::server::grpc::forward;
use crate::server::grpc::shards::{head_for, with_scope};
use crate::server::grpc::wire::{Call, Message};
use crate::server::role::Way;
use crate::slot::SlotSet;

/// The one method that needs no admin token.
pub(crate) const FOR_CLIENTS: &str = "WatchShards";
pub(crate) const METHODS: [&str; 6] =
    ["GetClusterStatus", "Switchover", "Recover", "Scale", "RemoveNode", FOR_CLIENTS];

pub(crate) fn member(failover: Option<&Arc<Failover>>) -> Result<&Arc<Failover>, Status> {
    failover.ok_or_else(|| Status::failed_precondition("the server was started without --cluster"))
}

pub(crate) async fn call(
    failover: Option<&Arc<Failover>>,
    call: &mut Call<'_>,
    (head, method): (&Parts, &str),
) -> Result<(), Status> {
    let failover = member(failover)?;
    let (node, mut message) = (&*failover.node, call.only_message().await?);
    if method == FOR_CLIENTS {
        return places::watch(node, call).await;
    }
    if let Some(successor) = node.successor() {
        return forward::message((node, &successor), call, head, message).await;
    }
    match method {
        "GetClusterStatus" => {
            let status = survey::status(failover, call, head).await?;
            call.reply(status).await
        }
        "Switchover" => switchover(failover, call, head, message).await,
        "Scale" => {
            let plan = Some(reshape::scale(failover, call, head, message.decode()?).await?);
            call.reply(ScaleResponse { plan }).await
        }
        "RemoveNode" => {
            let plan = Some(reshape::remove(failover, call, head, message.decode()?).await?);
            call.reply(RemoveNodeResponse { plan }).await
        }
        "Recover" => {
            let recovered = recovery::recover(failover, call, head, message.decode()?).await?;
            call.reply(recovered).await
        }
        _ => Err(Status::unimplemented("ClusterService has no such method")),
    }
}

async fn switchover(
    failover: &Arc<Failover>,
    call: &mut Call<'_>,
    head: &Parts,
    message: Message,
) -> Result<(), Status> {
    let (node, SwitchoverRequest { shard }) = (&*failover.node, message.peek()?);
    if let Some(membership) = node.membership.as_ref().filter(|_| call.scope.is_none())
        && let Some(map) =
            membership.map().clone().filter(|map| shard.is_some() || map.leads.len() > 1)
    {
        let ids = || Vec::from_iter(map.leads.iter().map(|lead| lead.shard));
        let lead = shard.and_then(|id| map.lead(id));
        let lead = lead
            .ok_or_else(|| Status::invalid_argument(format!("shard: give one of {:?}", ids())))?;
        let way = node.unblocked(node.hold_until(), || membership.way_by(lead), Way::is_blocked);
        let to = call.stream.wait(way).await?.into_successor()?;
        let head = with_scope(
            &head_for(node, call, head, None)?,
            &SlotSet::none(map.record.slot_count()),
        )?;
        return forward::message((node, &to), call, &head, message).await;
    }
    if let Some(primary) = node.route(call.stream, None).await?.successor {
        return forward::message((node, &primary), call, head, message).await;
    }
    if shard.zip(node.membership.as_ref()).is_some_and(|(id, it)| id != it.own_shard()) {
        return Err(Status::aborted("that shard's primary has changed; try again"));
    }
    call.stream.note_write();
    let switched = call.stream.finish(switch_over(failover)).await;
    let primary = switched.map_err(|it| Status::failed_precondition(format!("{it:#}")))?;
    call.reply(SwitchoverResponse { primary }).await
}
