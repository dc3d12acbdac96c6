//! Scale and RemoveNode: working out what the change would cost, and writing it into the record. The
//! nodes then carry it out by themselves.

use std::sync::Arc;

use http::request::Parts;
use tonic::Status;
use tracing::info;

use super::evictions::evictions;
use super::survey;
use crate::cluster::{MAX_SHARDS, Member, Record};
use crate::rpc::proto::{
    ChangePlan, ClusterNode, GetClusterStatusResponse, RemoveNodeRequest, ScaleRequest,
};
use crate::server::failover::Failover;
use crate::server::grpc::wire::Call;
use crate::server::status::unavailable;
use crate::slot::SlotSet;

/// What is written into the record.
#[derive(Clone, Default)]
struct Change {
    /// The number of shards, and one that must be among those which leave.
    scale: Option<(u32, Option<u32>)>,
    /// Each is a node's `run`.
    promoted: Vec<u64>,
    removed: Option<u64>,
    /// How many of the promoted are standbys now.
    lost_standbys: u32,
    /// All the nodes that there are, unless a shard has not answered.
    alive: Option<Vec<u64>>,
}

pub(super) async fn scale(
    failover: &Failover,
    call: &mut Call<'_>,
    head: &Parts,
    ScaleRequest { shards, confirm }: ScaleRequest,
) -> Result<ChangePlan, Status> {
    if !(1..=MAX_SHARDS).contains(&shards) {
        return Err(Status::invalid_argument(format!(
            "shards: must be from 1 to {MAX_SHARDS}, but {shards} was given"
        )));
    }
    let (record, status) = look(failover, call, head).await?;
    let mut change = Change { scale: Some((shards, None)), ..Change::default() };
    let lacking = change.planned(&record).missing_shards() as usize;
    let usable = || status.nodes.iter().filter(|it| !record.removed.contains(&it.run));
    // A spare that is being copied to may be a standby by the time that the record is changed.
    change.promoted = usable().filter(|it| is_spare(it)).map(|it| it.run).take(lacking).collect();
    let spares = change.promoted.len();
    let standbys = usable().filter(|it| it.role == "standby").map(|it| it.run);
    change.promoted.extend(standbys.take(lacking - spares));
    change.lost_standbys = (change.promoted.len() - spares) as u32;
    let short = lacking - change.promoted.len();
    if short > 0 {
        let more = if short == 1 { "1 more node".into() } else { format!("{short} more nodes") };
        return Err(Status::failed_precondition(format!(
            "{shards} shards need {more}; start nodes with the same --cluster: one for each new shard, and one for its standby"
        )));
    }
    change.make(failover, (call, head), (&record, &status), confirm).await
}

pub(super) async fn remove(
    failover: &Failover,
    call: &mut Call<'_>,
    head: &Parts,
    RemoveNodeRequest { address, confirm }: RemoveNodeRequest,
) -> Result<ChangePlan, Status> {
    let (record, status) = look(failover, call, head).await?;
    let is_primary_of = record.shards.iter().find(|shard| shard.primary.address == address);
    let Some(node) = status.nodes.iter().find(|node| node.address == address) else {
        return Err(match is_primary_of {
            Some(shard) => Status::failed_precondition(format!(
                "it is the primary of shard {}, and cannot be reached; if it is lost for good, `warmcache cluster recover` replaces it",
                shard.id
            )),
            None => Status::not_found(format!(
                "address: the cluster has no node at {address:.100}; `warmcache cluster status` lists them"
            )),
        });
    };
    let mut change = Change { removed: Some(node.run), ..Change::default() };
    let can_succeed = |it: &ClusterNode| {
        !record.removed.contains(&it.run)
            && (is_spare(it) || it.role == "standby" && it.shard == node.shard)
    };
    if let Some(shard) =
        is_primary_of.filter(|it| !it.is_leaving && !status.nodes.iter().any(can_succeed))
    {
        let left = record.staying().count() as u32 - 1;
        if left == 0 {
            return Err(Status::failed_precondition(
                "it is the only node with the entries; start another with the same --cluster first",
            ));
        }
        change.scale = Some((left, Some(shard.id)));
    }
    change.make(failover, (call, head), (&record, &status), confirm).await
}

/// Whether the record does not rely on it.
fn is_spare(node: &ClusterNode) -> bool {
    ["spare", "copying", "catching-up"].contains(&&*node.role)
}

async fn look(
    failover: &Failover,
    call: &mut Call<'_>,
    head: &Parts,
) -> Result<(Arc<Record>, GetClusterStatusResponse), Status> {
    call.stream.wait(failover.look_again()).await?;
    let status = survey::status(failover, call, head).await?;
    let map = failover.node.membership.as_ref().and_then(|membership| membership.map().clone());
    let record = map.ok_or_else(|| unavailable("this node has not joined yet"))?.record.clone();
    match record.unowned_slots().len() {
        0 => Ok((record, status)),
        count => Err(Status::failed_precondition(format!(
            "{count} slots are on nodes of the tier that have not joined yet"
        ))),
    }
}

impl Change {
    fn apply(&self, record: &mut Record) {
        record.removed.retain(|run| {
            self.alive.as_ref().is_none_or(|alive| alive.contains(run))
                && Some(*run) != self.removed
        });
        record.removed.extend(self.removed);
        if let Some((shards, first)) = self.scale {
            record.scale(shards, first);
            record.promoted.clone_from(&self.promoted);
        }
    }

    fn planned(&self, record: &Record) -> Record {
        let mut planned = record.next();
        self.apply(&mut planned);
        planned
    }

    async fn make(
        mut self,
        failover: &Failover,
        (call, head): (&mut Call<'_>, &Parts),
        (record, status): (&Record, &GetClusterStatusResponse),
        confirm: bool,
    ) -> Result<ChangePlan, Status> {
        let mut planned = self.planned(record);
        for _ in 0..planned.missing_shards() {
            planned.add_shard(Member::default(), SlotSet::none(planned.slot_count()));
        }
        let is_shrink = self.scale.is_some()
            && planned.shards.iter().any(|it| it.is_leaving && !it.slots.is_empty());
        let (entries, bytes) =
            if is_shrink { evictions(&failover.node, call, head, &planned).await? } else { (0, 0) };
        let started = confirm || entries == 0 && self.lost_standbys == 0;
        let plan = ChangePlan {
            started: Some(started),
            shards: Some(planned.staying().count() as u32),
            moved_slots: Some(planned.slots_to_move()),
            evicted_entries: Some(entries),
            evicted_bytes: Some(bytes),
            lost_standbys: Some(self.lost_standbys),
        };
        if started {
            self.alive = status
                .shards
                .iter()
                .all(|it| it.serving())
                .then(|| status.nodes.iter().map(|it| it.run).collect());
            call.stream.note_write();
            let edited =
                call.stream.finish(failover.edit_record(move |record| self.apply(record))).await;
            edited.map_err(|cause| {
                Status::unavailable(format!("the record may not have been changed: {cause}"))
            })?;
            info!(
                shards = plan.shards(),
                moved_slots = plan.moved_slots(),
                "an operator has changed the cluster"
            );
        }
        Ok(plan)
    }
}
