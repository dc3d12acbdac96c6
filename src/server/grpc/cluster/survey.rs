//! How all the shards stand. It is what an operator asks when nothing else works, so it waits for no
//! failover, and tells of a shard that does not answer what the record does.

use std::time::Duration;

use http::request::Parts;
use tokio::time::timeout;
use tonic::Status;

use crate::rpc::proto::{GetClusterStatusRequest, GetClusterStatusResponse, Shard};
use crate::server::failover::{self, Failover, describe_self, shard_row};
use crate::server::grpc::shards::{Each, ask_each, framed};
use crate::server::grpc::wire::Call;

const STATUS: Each = Each::SURVEY.of("/warmcache.v1.ClusterService/GetClusterStatus");
/// For the present record. If the coordinator takes longer, the last that was read will do.
const RECORD_WAIT: Duration = Duration::from_millis(100);

pub(super) async fn status(
    failover: &Failover,
    call: &mut Call<'_>,
    head: &Parts,
) -> Result<GetClusterStatusResponse, Status> {
    if call.scope.is_none() {
        let _ = call.stream.wait(timeout(RECORD_WAIT, failover.look_again())).await?;
    }
    let (node, mut own) = (&*failover.node, failover::status(failover));
    let map = node.membership.as_ref().and_then(|membership| membership.map().clone());
    let is_only_primary = || !node.is_split() && own.nodes[0].role == "primary";
    let Some(map) = map.filter(|_| call.scope.is_none() && !is_only_primary()) else {
        return Ok(own);
    };
    let request = framed(&GetClusterStatusRequest {});
    let answers = ask_each::<GetClusterStatusResponse>(node, call, (head, STATUS), request).await?;

    let (own_row, mut nodes, mut settled) = (own.shards.remove(0), Vec::new(), true);
    for shard in &map.record.shards {
        let is_of_shard = |it: &&GetClusterStatusResponse| {
            it.shards.first().is_some_and(|row| row.id == Some(shard.id))
        };
        let answer = answers
            .done
            .iter()
            .filter(|(name, _)| name.id == shard.id)
            .map(|it| &it.1)
            .find(is_of_shard);
        settled &= answer.is_some_and(GetClusterStatusResponse::settled);
        let is_own_trouble = own_row.id == Some(shard.id) && !own_row.serving();
        own.shards.push(match answer {
            Some(answer) => {
                nodes.extend(answer.nodes.iter().cloned());
                if own.coordinator_error.is_empty() {
                    own.coordinator_error.clone_from(&answer.coordinator_error);
                }
                if !map.is_split {
                    own.answered_by.clone_from(&answer.answered_by);
                }
                match &answer.shards[0] {
                    row if row.serving() => row.clone(),
                    _ if is_own_trouble => own_row.clone(),
                    row => {
                        let problem = format!("{} says: {}", answer.answered_by, row.problem);
                        Shard { problem, ..row.clone() }
                    }
                }
            }
            // It knows more of why.
            None if is_own_trouble => own_row.clone(),
            None => {
                let failure = answers.failed.iter().find(|(name, _)| name.id == shard.id);
                let problem = failure
                    .map_or("its primary is changing", |(_, status)| status.message())
                    .into();
                Shard { serving: Some(false), problem, ..shard_row(shard) }
            }
        });
    }
    // A node that has just changed shards can have a link to both.
    nodes.sort_by_key(|it| (it.role != "primary", it.role == "spare"));
    let mut seen = std::collections::HashSet::new();
    nodes.extend([describe_self(failover)]);
    nodes.retain(|it| seen.insert(it.address.clone()));
    nodes.sort_by_key(|it| (["spare", "removed"].contains(&&*it.role), it.shard));
    let has_idle_spare = nodes.iter().any(|it| it.role == "spare")
        && own.shards.iter().any(|it| it.standby.is_empty());
    let is_linked = nodes.iter().all(|it| it.role != "waiting");
    let settled = Some(settled && is_linked && !has_idle_spare && !map.record.is_changing());
    Ok(GetClusterStatusResponse { nodes, settled, ..own })
}
