//! Reading the record, and swapping in what the rules propose. Only one request is out at a time, so
//! the rules learn of the records in their order.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, SystemTime};

use tokio::time::{Instant, sleep, sleep_until};
use tracing::{info, warn};

use super::shared::{Edit, Failover, Recovery};
use crate::cluster::{Coordinator, CoordinatorError, Fault, Need, Record, Rules, Time, grant_wait};
use crate::server::role::Standing;

/// After a request that failed, and at least between two reads that nothing calls for.
const SHORTEST_PAUSE: Duration = Duration::from_millis(20);
/// Between two reads while all is well.
const LONGEST_PAUSE: Duration = Duration::from_secs(1);
/// A primary whose record is gone gets this long to write it again, before an empty node founds the
/// cluster anew. The second is for after an outage, when its own calls may still be timing out.
const FOUNDING_WAITS: [Duration; 2] = [Duration::from_millis(1250), Duration::from_secs(4)];

/// It never returns. A node that has not joined yet stops if it is refused.
pub(super) async fn keep_record(this: &Failover, mut coordinator: Coordinator) {
    let (mut troubled_since, mut founding_wait) = (None, Some(FOUNDING_WAITS[0]));
    loop {
        let recovery = this.recovery.lock().take();
        let outcome = exchange(this, &mut coordinator, recovery.as_ref(), &mut founding_wait).await;
        if outcome.is_err() {
            founding_wait = Some(FOUNDING_WAITS[1]);
        }
        report(this, &outcome);
        if let Some(recovery) = recovery {
            let _ = recovery.outcome.send(outcome.clone().map_err(|error| error.to_string()));
        }
        if let Err(error) = &outcome {
            this.edits
                .lock()
                .drain(..)
                .for_each(|edit| _ = edit.outcome.send(Err(error.to_string())));
        }
        this.has_looked.send_replace(());
        let looked_at = Instant::now();
        loop {
            // The longer that a trouble has lasted, the less often it is looked into.
            let is_unlisted = this.is_fed.load(Relaxed) && !this.rules_say(Rules::is_standby);
            let is_troubled = outcome.is_err() || is_unlisted || !can_answer_now(this);
            troubled_since = is_troubled.then(|| troubled_since.unwrap_or_else(Instant::now));
            let pause = troubled_since.map_or(LONGEST_PAUSE, |since| since.elapsed() / 10);
            let left =
                pause.clamp(SHORTEST_PAUSE, LONGEST_PAUSE).saturating_sub(looked_at.elapsed());
            if outcome.is_err() {
                break sleep(left.min(this.timeout / 4)).await;
            }
            let now = this.membership.now();
            if left.is_zero() || wants_swap(this) && looked_at.elapsed() > SHORTEST_PAUSE / 4 {
                break;
            }
            let until_quiet = take_over_at(this).and_then(|it| it.checked_sub(now)).unwrap_or(left);
            // However many calls doubt the record, they have it read only so often.
            let is_doubted = async {
                sleep_until(looked_at + SHORTEST_PAUSE).await;
                this.membership.record_is_doubted.notified().await;
            };
            tokio::select! {
                () = this.look_now.notified() => break,
                () = is_doubted => break,
                () = sleep(left.min(until_quiet).min(this.beat())) => {}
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

/// When a standby takes over if it hears nothing more. A silent primary gets the whole time-out. One
/// whose link has closed is most likely dead, so only the rules' own wait is left.
fn take_over_at(this: &Failover) -> Option<Time> {
    let patience = this.timeout - grant_wait(this.timeout);
    let at = |rules: &Rules| {
        let is_patient = this.is_fed.load(Relaxed) && !rules.is_released();
        Some(rules.quiet_until()? + if is_patient { patience } else { Duration::ZERO })
    };
    this.membership.view(at).flatten()
}

fn may_swap(this: &Failover) -> bool {
    // A process whose caches are closed could serve nothing that it claimed.
    this.node.catalog().is_ok_and(|catalog| !catalog.default.is_closed())
        && take_over_at(this).is_none_or(|at| this.membership.now() >= at)
}

fn wants_swap(this: &Failover) -> bool {
    may_swap(this) && this.rules_say(|rules| rules.wants_swap(this.membership.now()))
}

/// An empty node cannot tell a new cluster from one whose record has been wiped.
fn would_found(this: &Failover) -> bool {
    this.rules_say(|rules| rules.seen().serial == 0)
        && this.node.catalog().is_ok_and(|catalog| !catalog.has_own_data())
}

/// `founding_wait` is taken once it has been waited.
async fn exchange(
    this: &Failover,
    coordinator: &mut Coordinator,
    recovery: Option<&Recovery>,
    founding_wait: &mut Option<Duration>,
) -> Result<(), CoordinatorError> {
    let (shown, membership) = (coordinator.read().await?, &this.membership);
    let is_learned = learn(this, shown.as_ref());
    if let Some(wait) =
        founding_wait.take_if(|_| shown.is_none() && recovery.is_none() && would_found(this))
    {
        info!("there is no such cluster yet; founding it in {wait:?}, unless another node does");
        sleep(wait).await;
        return Ok(());
    }
    let propose = |rules: &mut Rules| match recovery {
        Some(recovery) if recovery.basis != (rules.seen(), rules.fault()) => None,
        // The date is above any serial that counting or an earlier recovery can have reached.
        Some(_) => {
            let date = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_millis() as u64;
            let found = shown.as_ref().map_or(0, |record| record.serial);
            rules.propose_recovery(date.max(found + 1), membership.now())
        }
        None => rules.propose(membership.now()),
    };
    match (is_learned && may_swap(this)).then(|| membership.update(propose)).flatten().flatten() {
        Some(new) if coordinator.swap(&new).await? => _ = learn(this, Some(&new.into())),
        _ if recovery.is_some() => {
            return Err(CoordinatorError::Unreachable(Recovery::OUTDATED.into()));
        }
        Some(_) => this.look_now.notify_one(),
        None if is_learned => return edit(this, coordinator, shown).await,
        None => {}
    }
    if !this.edits.lock().is_empty() {
        this.look_now.notify_one();
    }
    Ok(())
}

/// Makes the first edit that is waiting, to the record that has just been read.
async fn edit(
    this: &Failover,
    coordinator: &mut Coordinator,
    shown: Option<Arc<Record>>,
) -> Result<(), CoordinatorError> {
    this.edits.lock().retain(|edit| !edit.outcome.is_closed());
    let Some(Edit { change, outcome }) = this.edits.lock().pop_front() else { return Ok(()) };
    this.look_now.notify_one();
    let (Some(shown), None) = (shown, this.membership.view(Rules::fault).flatten()) else {
        return Ok(_ = outcome.send(Err("the cluster's record is not in order".into())));
    };
    let mut next = shown.next();
    change(&mut next);
    let is_needed = next != shown.next();
    match if is_needed { coordinator.swap(&next).await } else { Ok(true) } {
        Ok(true) if is_needed => _ = learn(this, Some(&next.into())),
        Ok(true) => {}
        not_done => {
            this.edits.lock().push_front(Edit { change, outcome });
            return not_done.map(drop);
        }
    }
    Ok(_ = outcome.send(Ok(())))
}

/// False while a take-over has the rules suspended.
fn learn(this: &Failover, shown: Option<&Arc<Record>>) -> bool {
    let now = this.membership.now();
    let learn = |rules: &mut Rules| {
        let before = rules.clone();
        rules.learn(shown, now);
        (before, rules.clone())
    };
    this.membership.update(learn).map(|(before, after)| announce(this, &before, &after)).is_some()
}

fn announce(this: &Failover, before: &Rules, after: &Rules) {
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
    let Some(own) = after.shard().filter(|&it| Some(it) != before.shard()) else { return };
    let standby = own.standby.as_ref().map_or("none", |it| &it.address);
    let (primary, serial, shard, slots) =
        (&own.primary.address, own.serial, own.id, own.slots.len());
    if !after.is_primary() {
        let role = if after.is_standby() { "the standby" } else { "not in it" };
        info!(
            shard,
            slots, primary, standby, serial, "the record has changed, and this node is {role}"
        );
    } else if before.is_standby() && !own.was_handed_over {
        this.failovers.fetch_add(1, Relaxed);
        warn!(shard, serial, "the primary was lost; this node has taken over");
    } else {
        info!(shard, slots, standby, serial, "this node is the primary");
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
