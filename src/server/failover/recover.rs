//! An operator's decision to go on with what this node has, when the rules can pick no primary.

use std::sync::atomic::Ordering::Relaxed;

use tokio::sync::oneshot;
use tokio::time::{sleep, timeout};
use tonic::Status;
use tracing::warn;

use super::record::can_answer_now;
use super::shared::{Failover, Recovery};
use super::status::problem;
use crate::cluster::{Fault, Rules};
use crate::rpc::proto::{RecoverRequest, RecoverResponse};
use crate::server::role::{ShardMap, Way};

/// Without `confirm`, it only says what would be lost.
pub(crate) async fn recover(
    this: &Failover,
    RecoverRequest { confirm, serial, shard }: RecoverRequest,
) -> Result<RecoverResponse, Status> {
    let patience = this.node.config.load.stall_timeout;
    // The record that it knows may list it, although it has been dropped since.
    this.look_again().await.then_some(()).ok_or_else(too_long)?;
    let _stays = Stay::begin(this);
    let lost = lost_shard(this, shard).await?;
    let is_elsewhere = lost.is_some_and(|shard| shard != this.membership.own_shard());
    match lost {
        Some(shard) if !confirm && is_elsewhere => {
            return Ok(RecoverResponse {
                recovered: Some(false),
                entries: Some(0),
                problem: "it cannot be reached".into(),
                loss: format!(
                    "All the entries of shard {shard} are lost. This node would leave shard {}, \
                     and drop its copy of that.",
                    this.membership.own_shard()
                ),
                serial: None,
                shard: Some(shard),
            });
        }
        Some(shard) => go_to(this, shard).await?,
        None => {}
    }
    let entries = Some(if is_elsewhere { 0 } else { this.node.catalog()?.entries() as u64 });
    let rules = this.membership.view(Rules::clone).ok_or_else(|| this.membership.refusal())?;
    // Until it is stuck, the rules may yet find a primary that loses nothing.
    if rules.is_primary() || !this.membership.patience().is_zero() {
        return Err(nothing_to_recover());
    }
    if let Some(cause) = this.coordinator_error.lock().clone() {
        return Err(Status::failed_precondition(format!("a recovery needs the record: {cause}")));
    }
    let (problem, loss, seen) = (problem(this), loss(&rules).to_owned(), rules.seen());
    if serial.is_some_and(|serial| serial != seen.serial) {
        return Err(Status::aborted(Recovery::OUTDATED));
    }
    if confirm {
        let recovered = async {
            let (_turn, (sender, outcome)) = (this.copy_turn.lock().await, oneshot::channel());
            *this.recovery.lock() =
                Some(Recovery { basis: (seen, rules.fault()), outcome: sender });
            this.look_now.notify_one();
            outcome.await.unwrap_or_else(|_| Err("another recovery is under way".into()))
        };
        timeout(patience, recovered).await.map_err(|_| too_long())?.map_err(Status::aborted)?;
        warn!(entries, problem, loss, "an operator has made this node the primary");
    }
    Ok(RecoverResponse {
        recovered: Some(confirm),
        entries,
        problem,
        loss,
        serial: Some(seen.serial),
        shard: rules.shard().map(|shard| shard.id),
    })
}

/// Keeps a spare at one shard for as long as it lives.
struct Stay<'a>(&'a Failover);

impl<'a> Stay<'a> {
    fn begin(this: &'a Failover) -> Self {
        this.is_pinned.store(true, Relaxed);
        Self(this)
    }
}

impl Drop for Stay<'_> {
    fn drop(&mut self) {
        self.0.is_pinned.store(false, Relaxed);
    }
}

/// The shard to recover, if that is not simply this node's own: one whose primary does not answer.
async fn lost_shard(this: &Failover, wanted: Option<u32>) -> Result<Option<u32>, Status> {
    let (own, map) = (this.membership.own_shard(), this.membership.map().clone());
    let Some(map) = map else { return Ok(None) };
    if let Some(id) = wanted.filter(|&id| map.lead(id).is_none()) {
        return Err(Status::not_found(format!("shard: there is none with the id {id}")));
    }
    let is_free = this.rules_say(Rules::is_free);
    let is_own_meant = wanted.map_or(!can_answer_now(this), |id| id == own);
    if !map.is_split || is_own_meant && !is_free {
        return Ok(None);
    }
    let mut lost = lost_shards(this, &map).await;
    lost.retain(|&id| wanted.is_none_or(|wanted| wanted == id));
    match lost[..] {
        [] => Err(nothing_to_recover()),
        _ if this.rules_say(Rules::is_primary) => Err(Status::failed_precondition(
            "this node is the primary of another shard; recover on a spare or a standby",
        )),
        [only] => Ok(Some(only)),
        _ => Err(Status::failed_precondition(format!("shard: say which of {lost:?} to recover"))),
    }
}

/// Makes this node follow that shard, and returns once it is stuck there.
async fn go_to(this: &Failover, shard: u32) -> Result<(), Status> {
    let membership = &this.membership;
    *this.wanted_in.lock() = Some(shard);
    let has_arrived = async {
        while membership.own_shard() != shard {
            sleep(this.beat()).await;
        }
    };
    let has_arrived = timeout(this.node.config.load.stall_timeout, has_arrived).await;
    *this.wanted_in.lock() = None;
    has_arrived.map_err(|_| too_long())?;
    sleep(membership.hold + this.timeout).await;
    Ok(())
}

/// Those whose primaries do not answer.
async fn lost_shards(this: &Failover, map: &ShardMap) -> Vec<u32> {
    let ways = || Vec::from_iter(map.leads.iter().map(|lead| this.membership.way_by(lead)));
    ways();
    sleep(this.timeout).await;
    let ways = this
        .node
        .unblocked(this.node.hold_until(), ways, |ways| ways.iter().any(Way::is_blocked))
        .await;
    let lost = map.leads.iter().zip(ways).filter(|(_, way)| !matches!(way, Way::There(_)));
    lost.map(|(lead, _)| lead.shard).collect()
}

fn nothing_to_recover() -> Status {
    Status::failed_precondition(
        "there is nothing to recover: the shard has a primary, or is still finding one",
    )
}

fn too_long() -> Status {
    Status::aborted("it took too long")
}

fn loss(rules: &Rules) -> &'static str {
    let is_named = rules.shard().is_some_and(|shard| shard.has_copy_of(rules.me()));
    match rules.fault() {
        Some(Fault::Foreign | Fault::OwnData) => {
            "The other cluster's record is replaced, and its nodes stop serving. This node lacks \
             whatever was written there."
        }
        Some(_) if rules.record().is_none() => {
            "If another node has been the primary since this one last read the record, all that was \
             written there is lost. So are the entries of any other shard: this one gets all the slots."
        }
        Some(_) => {
            "If another node has been the primary since this one last read the record, all that was \
             written there is lost."
        }
        None if is_named && rules.is_whole() => "Nothing: this node has every acknowledged write.",
        None if is_named => {
            "The writes since this node's last save are lost, and values that were since replaced or \
             removed can come back."
        }
        None => {
            "This node was not kept in sync. Every write that it lacks is lost, and values that were \
             since replaced or removed can come back."
        }
    }
}
