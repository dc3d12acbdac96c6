//! The side of a move that gives the slots.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::time::{Instant, timeout, timeout_at};
use tracing::info;

use crate::cache::Limits;
use crate::cluster::{Rules, SlotMove};
use crate::server::failover::give_copy::{Giving, Target};
use crate::server::failover::protocol::proto::{
    FollowRequest, FollowResponse, Room, WantSlots, Welcome,
};
use crate::server::failover::protocol::{FromPrimary, ToPrimary, shared_version};
use crate::server::failover::shared::Failover;
use crate::server::process::reached;
use crate::slot::SlotSet;
use crate::store::give_slots;

struct Link<'a> {
    this: &'a Arc<Failover>,
    requests: &'a mut UnboundedReceiver<FollowRequest>,
    responses: UnboundedSender<FollowResponse>,
    /// Once it is set, the thread that copies no longer stops calls to the slots.
    has_ended: Arc<AtomicBool>,
}

/// Runs one link until it must end, and returns why.
pub(in crate::server::failover) async fn give(
    this: &Arc<Failover>,
    WantSlots { versions, primary, shard, slots, sent_at }: WantSlots,
    requests: &mut UnboundedReceiver<FollowRequest>,
    responses: UnboundedSender<FollowResponse>,
) -> Result<Infallible> {
    let version = shared_version(versions)?;
    ensure!(this.rules_say(|rules| rules.me().run == primary), "another process is there now");
    let slots = SlotSet::from_bitmap(&slots).context("the slots cannot be read")?;
    let planned = SlotMove { from: this.membership.own_shard(), to: shard, slots };
    // One move at a time, or the end of this link would withdraw another's slots.
    let _move_turn = this.giving_turn.try_lock().ok().context("it is giving others")?;
    if !this.rules_say(|rules| is_due(rules, &planned)) {
        this.membership.doubt_record();
        bail!("its record has no such move");
    }
    ensure!(!this.is_giving_way(), "it is to switch over first");
    let needs_standby = this.rules_say(|rules| rules.follower().is_none())
        && this.peers.all().iter().any(|it| it.wants_copy);
    let turn =
        this.copy_turn.clone().try_lock_owned().ok().filter(|_| !needs_standby && this.may_copy());
    let turn = turn.context("it is making another copy first")?;

    let mut link = Link { this, requests, responses, has_ended: Arc::default() };
    link.send(
        FromPrimary::Welcome(Welcome { version, resumes: false, date: Some(this.date(sent_at)) })
            .into(),
    );
    let (sent, has_ended) = (planned.clone(), link.has_ended.clone());
    let copy = move |this: &Failover, target: &mut Target| {
        copy(this, sent, &has_ended, target).map(|()| 0)
    };
    link.pass_on(Giving::start(this.clone(), turn, copy)).await?;
    let stopped_at = Instant::now();
    reached("giver-has-stopped");
    link.swap(&planned).await?;
    reached("giver-has-swapped");
    let calls_waited_seconds = stopped_at.elapsed().as_secs_f64();
    info!(to = planned.to, slots = planned.slots.len(), calls_waited_seconds, "gave slots");
    bail!("the slots have moved")
}

/// The other node may have worked the move out from an earlier record, with other slots.
fn is_due(rules: &Rules, planned: &SlotMove) -> bool {
    let (Some(record), Some(served)) = (rules.record(), rules.served_slots()) else { return false };
    let extra: u32 =
        record.moves().iter().filter(|it| it.from == planned.from).map(|it| it.slots.len()).sum();
    let is_staying = record.shard(planned.to).is_some_and(|taker| !taker.is_leaving);
    let is_own = served.count() == planned.slots.count() && served.covers(&planned.slots);
    !rules.is_giving() && is_staying && is_own && (1..=extra).contains(&planned.slots.len())
}

fn copy(
    this: &Failover,
    planned: SlotMove,
    has_ended: &AtomicBool,
    target: &mut Target,
) -> Result<()> {
    let catalog = this.node.catalog()?;
    let (_held, mut stores) = catalog.hold();
    target.gives_way = true;
    target.offer(&mut stores)?;
    let ToPrimary::Room(Room { entries, bytes }) = target.receive()? else { bail!("no room came") };
    ensure!(
        entries.len() == stores.len() && bytes.len() == stores.len(),
        "the room is for other caches"
    );
    reached("giver-has-offered");
    let rooms = entries
        .into_iter()
        .zip(bytes)
        .map(|(max_capacity, max_weight)| Limits { max_capacity, max_weight });
    let all: Vec<_> = stores.iter().map(|store| &*store.files).zip(rooms).collect();
    let stop_serving = || {
        let begin = |rules: &mut Rules| {
            !has_ended.load(SeqCst) && rules.begin_gift(planned.slots.clone(), planned.to)
        };
        ensure!(this.membership.update(begin) == Some(true), "the slots are no longer its to give");
        Ok(())
    };
    give_slots(&all, &planned.slots, target, this.membership.log.date(), stop_serving)
}

impl Link<'_> {
    fn send(&self, response: FollowResponse) {
        // If the call has ended, this task is about to be dropped.
        let _ = self.responses.send(response);
    }

    /// The next that is not a ping. It loses nothing if it is dropped.
    async fn next(&mut self) -> Result<ToPrimary> {
        loop {
            let request = timeout(self.this.longest_silence(), self.requests.recv()).await;
            let request = request.ok().flatten().context("the other node has gone silent")?;
            ensure!(self.this.may_copy(), "it is stopping, or being replaced");
            match request.step {
                Some(ToPrimary::Ping(sent_at)) => {
                    self.send(FromPrimary::Date(self.this.date(sent_at)).into())
                }
                Some(step) => return Ok(step),
                None => {}
            }
        }
    }

    /// Until the copy is whole, and calls to the slots are held.
    async fn pass_on(&mut self, mut giving: Giving) -> Result<()> {
        loop {
            tokio::select! {
                // If the copy has ended, its last step says why.
                answer = self.next() => drop(giving.answers.send(answer?)),
                step = giving.steps.recv() => {
                    let response = step.context("the copy has broken off")??;
                    let is_last = matches!(response.step, Some(FromPrimary::Copied(_)));
                    self.send(response);
                    if is_last {
                        return Ok(());
                    }
                }
            }
        }
    }

    async fn swap(&mut self, planned: &SlotMove) -> Result<()> {
        let (this, until) = (self.this, Instant::now() + self.this.timeout);
        let serial = loop {
            match timeout_at(until, self.next())
                .await
                .ok()
                .context("the other node has not taken them in time")??
            {
                ToPrimary::Promise(serial) => break serial,
                _ => continue,
            }
        };
        reached("giver-has-promise");
        let mut looks = this.has_looked.subscribe();
        this.membership.update(|rules| rules.note_promise(serial));
        this.look_now.notify_one();
        let is_settled = looks.wait_for(|()| !this.rules_say(Rules::is_giving));
        timeout_at(until, is_settled)
            .await
            .map(drop)
            .ok()
            .context("the coordinator does not answer")?;
        let has_moved = |rules: &Rules| {
            rules
                .record()
                .and_then(|it| it.shard(planned.to))
                .is_some_and(|it| it.slots.covers(&planned.slots))
        };
        ensure!(this.rules_say(has_moved), "the other shard has changed meanwhile");
        Ok(())
    }
}

impl Drop for Link<'_> {
    fn drop(&mut self) {
        self.has_ended.store(true, SeqCst);
        self.this.membership.update(Rules::withdraw_gift);
    }
}
