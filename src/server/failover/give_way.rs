//! Giving way with no failed call: a switchover, and leaving the cluster before a stop.

use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::shared::Failover;
use crate::cluster::Rules;
use crate::server::role::{Standing, Term};

/// A primary that is stopped waits this long for a node that is on its way to being the standby. It
/// leaves time for the final save within the 30 s that Kubernetes allows by default.
const STANDBY_WAIT: Duration = Duration::from_secs(20);
const STEP: Duration = Duration::from_millis(2);

pub(super) fn listed_standby(this: &Failover) -> Option<String> {
    let follower = this.membership.view(|rules| rules.follower().cloned())??;
    let is_staying = this.peers.find(&follower.member).is_some_and(|peer| !peer.is_leaving);
    (follower.is_listed() && is_staying).then_some(follower.member.address)
}

/// Returns the new primary's address. It must not be dropped halfway.
pub(crate) async fn switch_over(this: &Arc<Failover>) -> Result<String> {
    let (membership, started) = (&this.membership, Instant::now());
    let term = membership.term().context("this node is not the primary")?;
    let standby =
        listed_standby(this).context("there is no standby in sync; see `cluster status`")?;
    if let Some(cause) = this.coordinator_error.lock().clone() {
        bail!(cause);
    }
    ensure!(this.may_copy(), "this node is stopping, or being replaced");
    ensure!(!membership.set_giving_way(true), "a switchover is under way");
    let outcome = release(this, &term).await;
    this.is_releasing.store(false, SeqCst);
    membership.set_giving_way(false);
    // If it has failed, this batch takes the release back.
    membership.log.hurry();
    outcome?;
    let is_found = |_: &_| **membership.standing() != Standing::Waiting;
    let _ = timeout(membership.hold, this.node.role.wait_for(is_found)).await;
    info!(to = standby, calls_waited_seconds = started.elapsed().as_secs_f64(), "switched over");
    Ok(standby)
}

async fn release(this: &Arc<Failover>, term: &Term) -> Result<()> {
    let (log, shared) = (&this.membership.log, this.clone());
    let finished = timeout(this.timeout, spawn_blocking(move || shared.finish_operations())).await;
    finished.ok().context("a long operation is under way; try again")??;
    log.hurry();
    let is_drained = term.wait_until(this.timeout / 2, || log.is_drained()).await;
    ensure!(is_drained && listed_standby(this).is_some(), "the standby does not keep up");
    this.is_releasing.store(true, SeqCst);
    log.hurry();
    let until = Instant::now() + this.timeout;
    while timeout(STEP, term.ended.cancelled()).await.is_err() {
        ensure!(
            Instant::now() < until,
            "the standby has not taken over; can it reach the coordinator?"
        );
        this.look_now.notify_one();
    }
    Ok(())
}

/// For a node that has been told to stop. A primary switches over, and a standby is taken out of the
/// record. Where that cannot be done, the others take it for lost.
pub(crate) async fn leave(this: &Arc<Failover>) {
    let started = Instant::now();
    let (mut next_try, mut coordinated_at, mut cause) = (started, started, None);
    loop {
        let is_alone = this.peers.all().iter().all(|peer| peer.is_leaving);
        let may_be_listed = this.is_fed.load(SeqCst) || this.rules_say(Rules::is_standby);
        if this.rules_say(Rules::is_primary) {
            let now = Instant::now();
            if this.coordinator_error.lock().is_none() {
                coordinated_at = now;
            }
            if is_alone && this.rules_say(|rules| rules.follower().is_none()) {
                break;
            } else if now > started + STANDBY_WAIT || now > coordinated_at + this.membership.hold {
                let cause = this.coordinator_error.lock().clone().or(cause);
                let cause = cause.as_deref().unwrap_or("no standby is ready");
                break warn!("stopping with no switchover: {cause}");
            } else if now >= next_try && listed_standby(this).is_some() {
                cause = switch_over(this).await.err().map(|error| format!("{error:#}"));
                // A try holds calls, so they get twice as long before the next.
                next_try = now + 3 * now.elapsed();
            }
        } else if !may_be_listed || started.elapsed() > this.membership.hold {
            break;
        } else {
            this.look_now.notify_one();
        }
        sleep(5 * STEP).await;
    }
    // A copy that this node was taking has been given up, and must not run into the final save.
    if !this.rules_say(Rules::is_primary) {
        let _ = timeout(STANDBY_WAIT, this.copy_turn.lock()).await;
    }
}
