//! An operator's decision to go on with what this node has, when the rules can pick no primary.

use tokio::sync::oneshot;
use tokio::time::timeout;
use tonic::Status;
use tracing::warn;

use super::shared::{Failover, Recovery};
use super::status::problem;
use crate::cluster::{Fault, Rules};
use crate::rpc::proto::{RecoverRequest, RecoverResponse};

/// Without `confirm`, it only says what would be lost.
pub(crate) async fn recover(
    this: &Failover,
    RecoverRequest { confirm, serial }: RecoverRequest,
) -> Result<RecoverResponse, Status> {
    let (entries, patience) =
        (Some(this.node.catalog()?.entries() as u64), this.node.config.load.stall_timeout);
    // The record that it knows may list it, although it has been dropped since.
    let mut looks = this.has_looked.subscribe();
    this.look_now.notify_one();
    timeout(patience, looks.changed()).await.map(drop).map_err(|_| too_long())?;
    let rules = this.membership.view(Rules::clone).ok_or_else(|| this.membership.refusal())?;
    // Until it is stuck, the rules may yet find a primary that loses nothing.
    if rules.is_primary() || !this.membership.patience().is_zero() {
        return Err(Status::failed_precondition(
            "there is nothing to recover: the cluster has a primary, or is still finding one",
        ));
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
    })
}

fn too_long() -> Status {
    Status::aborted("it took too long")
}

fn loss(rules: &Rules) -> &'static str {
    let is_named = rules.record().is_some_and(|record| {
        [&record.primary].into_iter().chain(&record.standby).any(|it| it.copy == rules.me().copy)
    });
    match rules.fault() {
        Some(Fault::Foreign | Fault::OwnData) => {
            "The other cluster's record is replaced, and its nodes stop serving. This node lacks \
             whatever was written there."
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
