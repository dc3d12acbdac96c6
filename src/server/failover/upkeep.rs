//! What a cluster's node does on a timer: judging its follower, saying whether it can answer, and
//! keeping its files and its caches in step with its role.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tracing::{error, info, warn};

use super::lateness::{Lateness, Pace, Verdict};
use super::leads::reaches_another_shard;
use super::peers::Stage;
use super::place::is_removed;
use super::record::can_answer_now;
use super::shared::{Failover, NodeHealth};
use super::status::problem;
use crate::cluster::Follower;
use crate::server::role::{Standing, create_named_by_flags, keep_member_files};

const SLOW_TICK: Duration = Duration::from_secs(1);

/// It never returns.
pub(super) async fn watch_follower(this: &Failover) {
    let (membership, mut lateness) = (&this.membership, Lateness::new(this.timeout));
    let (mut watched, mut was_dropped, mut then) = (None, false, Instant::now());
    loop {
        sleep(this.beat() / 2).await;
        // A pause of this node's own is not held against the follower.
        let time = std::mem::replace(&mut then, Instant::now()).elapsed().min(this.beat());
        let follower = membership.view(|rules| rules.follower().cloned()).flatten();
        let member = follower.as_ref().map(|follower| follower.member.clone());
        if std::mem::replace(&mut watched, member.clone()) != member {
            lateness.begin_anew(member.map(|member| member.run));
            was_dropped = false;
        }
        // Drops count only within one term.
        if membership.term().is_none() {
            lateness = Lateness::new(this.timeout);
        }
        let Some(follower) = follower else { continue };
        let (pace, is_leaving) = pace_of(this, &follower);
        if this.node.shutdown.is_cancelled() {
            lateness.waive_trial();
        }
        let verdict = lateness.judge(pace, follower.is_awaited(), time);
        let standby = &follower.member.address;
        if verdict == Verdict::Drop && !std::mem::replace(&mut was_dropped, true) {
            this.dropped_standbys.fetch_add(1, Relaxed);
            let cause = if matches!(pace, Pace::Absent) { "has no link" } else { "is too slow" };
            warn!(standby, "dropping the standby, which {cause}");
        }
        let is_too_close =
            this.rules_say(|rules| this.peers.has_farther_spare(rules.me(), &follower.member));
        let is_wanted = verdict != Verdict::Drop
            && !is_leaving
            && !is_too_close
            && !membership.log.wants_no_follower();
        membership.update(|rules| {
            if rules.follower().is_some_and(|it| it.member == follower.member) {
                rules.want_follower(is_wanted);
            }
        });
        if is_wanted && verdict == Verdict::Keep && !follower.is_awaited() {
            info!(standby, "the new standby has caught up");
            membership.await_follower();
        }
        if !is_wanted || verdict == Verdict::Keep && !follower.is_listed() {
            this.look_now.notify_one();
        }
    }
}

/// Also whether it has asked to leave.
fn pace_of(this: &Failover, follower: &Follower) -> (Pace, bool) {
    let (Some(peer), log) = (this.peers.find(&follower.member), &this.membership.log) else {
        return (Pace::Absent, false);
    };
    let pace = match peer.stage {
        Stage::Spare => Pace::Absent,
        _ if !follower.is_awaited() && log.is_full() => Pace::FillsTheLog,
        Stage::Copying => Pace::Lag(None),
        // A burst of writes that waits to be sent is not its fault.
        Stage::Fed(_) if follower.is_awaited() => {
            let waited =
                peer.awaited_since.map(|since| this.membership.now().saturating_sub(since));
            Pace::Lag(Some(peer.round_trip.max(waited.unwrap_or_default())))
        }
        Stage::Fed(last) => Pace::Lag(last.map(|last| last.max(log.lag()))),
    };
    (pace, peer.is_leaving)
}

/// It never returns. A failover that is under way is no reason to be taken out of service.
pub(super) async fn watch_health(this: &Failover) {
    let mut answered_at = Instant::now();
    loop {
        let (standing, can_answer) =
            (Standing::clone(&this.membership.standing()), can_answer_now(this));
        if can_answer {
            answered_at = Instant::now();
        }
        let (is_stuck, problem) = (answered_at.elapsed() > this.membership.hold, problem(this));
        if is_stuck && this.membership.patience() > Duration::ZERO {
            error!("no call can be answered: {problem}");
        }
        this.membership.set_problem(problem, is_stuck);
        // A spare has a copy to take for as long as any shard lacks a standby.
        let has_standby = this.rules_say(|rules| {
            rules.is_standby()
                || rules.record().is_some_and(|it| it.staying().all(|it| it.standby.is_some()))
        });
        // A shard that is down costs only its own keys.
        let has_other_shard = is_stuck && reaches_another_shard(this);
        this.health.send_if_modified(|health| {
            let is_primary = can_answer && matches!(standing, Standing::Primary(_));
            let can_answer = can_answer || health.can_answer && !is_stuck;
            let is_ready =
                can_answer && !is_stuck && (is_primary || has_standby || is_removed(this));
            let now =
                NodeHealth { can_answer: can_answer || has_other_shard, is_primary, is_ready };
            std::mem::replace(health, now) != now
        });
        let has_changed = this.node.role.wait_for(|_| **this.membership.standing() != standing);
        let _ = timeout(this.beat() / 2, has_changed).await;
    }
}

/// It never returns.
pub(super) async fn keep_in_step(this: &Arc<Failover>) {
    let (mut looks, mut term, mut has_warned) = (this.has_looked.subscribe(), None, false);
    let mut tuned_at = Instant::now();
    loop {
        let serial = this.membership.term().map(|term| term.serial);
        let is_new_term = std::mem::replace(&mut term, serial) != serial && serial.is_some();
        let is_tuning_due = tuned_at.elapsed() >= SLOW_TICK / 2;
        if is_tuning_due {
            tuned_at = Instant::now();
        }
        let shared = this.clone();
        let work = move || {
            let (this, catalog) = (&shared, shared.node.catalog()?);
            if is_new_term && this.may_copy() {
                // A node that was a standby has only the caches that its primary had.
                let _ = create_named_by_flags(&catalog).inspect_err(|error| error!("{error}"));
            }
            if serial.is_some() && is_tuning_due {
                catalog.stores().iter().for_each(|store| store.log_tuning());
            }
            if serial.is_none() && this.membership.log.is_on() {
                this.finish_operations();
                this.membership.end_log();
            }
            anyhow::Ok(keep_member_files(&this.membership)?)
        };
        let failure = spawn_blocking(work).await.ok().and_then(Result::err);
        if let Some(error) = failure.as_ref().filter(|_| !has_warned) {
            warn!(%error, "cannot note this node's place in its directory; trying again");
        }
        has_warned = failure.is_some();
        let _ = timeout(SLOW_TICK, looks.changed()).await;
    }
}
