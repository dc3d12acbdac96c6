//! Reading the record, and swapping in what the rules propose. Only one request is out at a time, so
//! the rules learn of the records in their order.

use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::shared::Failover;
use crate::cluster::{Coordinator, CoordinatorError, Fault, Need, Record, Rules};
use crate::server::role::Standing;

/// After a request that failed, and at least between two reads that nothing calls for.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);

/// It never returns. A node that has not joined yet stops if it is refused.
pub(super) async fn keep_record(this: &Failover, mut coordinator: Coordinator) {
    let mut troubled_since = None;
    loop {
        let recovery = this.recovery.lock().take();
        let outcome = exchange(this, &mut coordinator, recovery.is_some()).await;
        report(this, &outcome);
        if let Some(recovery) = recovery {
            let _ = recovery.send(outcome.clone().map_err(|error| error.to_string()));
        }
        this.has_looked.send_replace(());
        let looked_at = Instant::now();
        loop {
            // The longer that a trouble has lasted, the less often it is looked into.
            let is_unlisted = this.is_fed.load(Relaxed) && !this.rules_say(Rules::is_standby);
            let is_troubled = outcome.is_err() || is_unlisted || !can_answer_now(this);
            troubled_since = is_troubled.then(|| troubled_since.unwrap_or_else(Instant::now));
            let at_ease = this.timeout.max(Duration::from_secs(1));
            let pause = troubled_since.map_or(at_ease, |since| since.elapsed() / 10);
            let left = pause.clamp(SHORTEST_PAUSE, at_ease).saturating_sub(looked_at.elapsed());
            if outcome.is_err() {
                break sleep(left.min(this.timeout / 4)).await;
            }
            let now = this.membership.now();
            if left.is_zero() || wants_swap(this) && looked_at.elapsed() > SHORTEST_PAUSE / 4 {
                break;
            }
            let quiet_until = this.membership.view(Rules::quiet_until).flatten();
            let until_quiet = quiet_until.and_then(|it| it.checked_sub(now)).unwrap_or(left);
            if timeout(left.min(until_quiet).min(this.beat()), this.look_now.notified())
                .await
                .is_ok()
            {
                break;
            }
        }
    }
}

/// Whether a call would not have to wait.
pub(super) fn can_answer_now(this: &Failover) -> bool {
    match &**this.membership.standing() {
        Standing::Primary(term) => term.allows(Need::Read(0)),
        Standing::Forwarding(_) => true,
        Standing::Waiting => false,
    }
}

/// A process whose caches are closed could serve nothing that it claimed.
fn may_swap(this: &Failover) -> bool {
    this.node.catalog().is_ok_and(|catalog| !catalog.default.is_closed())
}

fn wants_swap(this: &Failover) -> bool {
    may_swap(this) && this.rules_say(|rules| rules.wants_swap(this.membership.now()))
}

async fn exchange(
    this: &Failover,
    coordinator: &mut Coordinator,
    is_recovery: bool,
) -> Result<(), CoordinatorError> {
    let (shown, membership) = (coordinator.read().await?, &this.membership);
    learn(this, shown.as_ref());
    let propose = |rules: &mut Rules| match is_recovery {
        // The date is above any serial that counting or an earlier recovery can have reached.
        true => {
            let date = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
            let found = shown.as_ref().map_or(0, |record| record.serial);
            rules.propose_recovery(date.max(found + 1), membership.now())
        }
        false => rules.propose(membership.now()),
    };
    let changed = || CoordinatorError::Unreachable("things changed meanwhile; try again".into());
    match may_swap(this).then(|| membership.update(propose)).flatten().flatten() {
        Some(new) if coordinator.swap(&new).await? => learn(this, Some(&new)),
        _ if is_recovery => return Err(changed()),
        Some(_) => this.look_now.notify_one(),
        None => {}
    }
    Ok(())
}

fn learn(this: &Failover, shown: Option<&Record>) {
    let now = this.membership.now();
    let learn = |rules: &mut Rules| {
        let before = rules.clone();
        rules.learn(shown, now);
        (before, rules.clone())
    };
    let Some((before, after)) = this.membership.update(learn) else { return };
    match after.fault() {
        Some(Fault::OwnData) => this.fail(format!(
            "cannot join {}: this node has entries of its own, which joining would lose. Empty its \
             directory, or leave --cluster out to serve them",
            this.url
        )),
        fault if fault == before.fault() => {}
        Some(fault) => warn!("{}", explain(fault)),
        None => info!("the cluster's record is in order again"),
    }
    let Some(record) = after.record().filter(|&it| Some(it) != before.record()) else { return };
    let standby = record.standby.as_ref().map_or("none", |it| &it.address);
    let (primary, serial) = (&record.primary.address, record.serial);
    if !after.is_primary() {
        let role = if after.is_standby() { "the standby" } else { "neither" };
        info!(primary, standby, serial, "the record has changed, and this node is {role}");
    } else if before.is_standby() && !record.was_handed_over {
        this.failovers.fetch_add(1, Relaxed);
        warn!(serial, "the primary was lost; this node has taken over");
    } else {
        info!(standby, serial, "this node is the primary");
    }
}

pub(super) fn explain(fault: Fault) -> &'static str {
    match fault {
        Fault::Wiped => "the cluster's record is gone from the coordinator",
        Fault::RolledBack => "the coordinator has an earlier record than this node has seen",
        Fault::Foreign | Fault::OwnData => {
            "the coordinator has the record of another cluster than this node's entries are from"
        }
    }
}

fn report(this: &Failover, outcome: &Result<(), CoordinatorError>) {
    let error = outcome.as_ref().err();
    let before =
        std::mem::replace(&mut *this.coordinator_error.lock(), error.map(ToString::to_string));
    let has_joined = this.rules_say(|rules| rules.record().is_some());
    match (error, before) {
        (Some(error @ CoordinatorError::Refused(_)), _) if !has_joined => {
            this.fail(format!("cannot join {}: {error}", this.url));
        }
        (Some(error), None) => warn!("{error}"),
        (None, Some(_)) => info!("the coordinator answers again"),
        _ => {}
    }
}
