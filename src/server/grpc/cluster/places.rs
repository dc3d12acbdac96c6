//! WatchShards: telling a client where the slots are, and again at each change.

use std::sync::Arc;

use http::HeaderMap;
use tonic::Status;

use crate::cluster::{Record, Shard};
use crate::rpc::proto::{ShardPlace, WatchShardsResponse};
use crate::server::grpc::wire::{Call, Replies, encode};
use crate::server::role::{Node, Route};

pub(super) async fn watch(node: &Node, call: &mut Call<'_>) -> Result<(), Status> {
    let Some(membership) = &node.membership else { return Ok(()) };
    let (mut interruption, mut told) =
        (node.stream_interruption(&Route::default(), |_| false), None);
    let record = || membership.map().as_ref().map(|map| map.record.clone());
    call.begin_response(HeaderMap::new());
    loop {
        let is_new = |_: &_| record().as_ref().map(Arc::as_ptr) != told.as_ref().map(Arc::as_ptr);
        let changed = async {
            tokio::select! {
                biased;
                status = &mut interruption => Err(status),
                () = node.role.wait_for(is_new) => Ok(()),
            }
        };
        call.stream.wait(changed).await??;
        told = record();
        let (Some(places), mut replies) = (told.as_deref().map(places), Replies::default()) else {
            continue;
        };
        call.prepay(&mut replies, prost::Message::encoded_len(&places)).await?;
        encode::message(&mut replies.output, &places);
        call.send(replies);
        call.wait_for_reader().await?;
    }
}

fn places(record: &Record) -> WatchShardsResponse {
    let place = |shard: &Shard| ShardPlace {
        id: shard.id,
        primary: shard.primary.address.clone(),
        standby: shard.standby.as_ref().map(|it| it.address.clone()).unwrap_or_default(),
        slot_ranges: shard
            .slots
            .ranges()
            .into_iter()
            .flat_map(|it| [*it.start(), *it.end()])
            .collect(),
    };
    WatchShardsResponse {
        slot_count: record.slot_count().get(),
        shards: record.shards.iter().filter(|shard| !shard.slots.is_empty()).map(place).collect(),
        cluster: record.cluster,
        serial: record.serial,
    }
}
