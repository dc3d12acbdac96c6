//! The link to the primary, on any other node. Calls are forwarded only while it is heard from. On
//! the standby it also brings the log, which is applied here, in order, and then confirmed.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail, ensure};
use bytes::Bytes;
use tokio::sync::OwnedMutexGuard;
use tokio::sync::mpsc::UnboundedSender;
use tokio::task::yield_now;
use tokio::time::{Instant, MissedTickBehavior, interval, sleep, timeout};
use tokio_util::sync::CancellationToken;
use tracing::{info, warn};

use super::greet::{WINDOW, connect_for_calls, greet, open_link};
use super::place::is_wanted_as_shard;
use super::protocol::proto::{Batch, Confirmation, Date, FollowRequest, FollowResponse, Hello};
use super::protocol::{FromPrimary, ToPrimary, VERSIONS, nanos};
use super::shared::Failover;
use super::take_copy::{Taking, take_as_standby};
use crate::cache::ClockReading;
use crate::cluster::{Fault, Member, Rules, Shard};
use crate::rpc::connect::describe;
use crate::server::process::VERSION;
use crate::server::role::proto::Offer;
use crate::server::role::{Successor, new_id};

/// A pairing of the clocks is replaced by a worse one after this long, since they drift.
const PAIRING_LIFE: Duration = Duration::from_secs(10);
/// A copy costs the primary time. So after each that fails, or whose standby is soon dropped, the next
/// is put off for twice as long, between these.
const COPY_PAUSES: (Duration, Duration) = (Duration::from_millis(250), Duration::from_secs(60));

/// What outlasts a link.
struct Follower {
    this: Arc<Failover>,
    /// Of all the calls that were forwarded to the present primary.
    is_lost: CancellationToken,
    heard_at: Instant,
    copy_pause: Duration,
    next_copy_at: Instant,
}

struct Link<'a> {
    follower: &'a mut Follower,
    primary: &'a Member,
    requests: UnboundedSender<FollowRequest>,
    /// This node's clock, with the log's date.
    dates: Option<ClockReading>,
    stage: Stage,
    opened_at: Instant,
    has_begun_copy: bool,
    has_asked_to_leave: bool,
}

/// It ends with the turn to copy, which should last until the rules know of the outcome.
type StandbyCopy = Taking<OwnedMutexGuard<()>>;

enum Stage {
    Opening,
    /// With the identity under which it has asked for a copy.
    Spare(Option<u64>),
    Copying(StandbyCopy),
    Fed,
}

/// The primary, with its shard's id, if that is another node which can be followed.
fn primary_of(rules: &Rules) -> Option<(u32, Member)> {
    let Shard { id, primary, .. } = rules.shard()?;
    let is_own = rules.me().succeeds(primary) || rules.me().address == primary.address;
    (!is_own && rules.fault() != Some(Fault::Foreign)).then(|| (*id, primary.clone()))
}

/// It never returns.
pub(super) async fn follow_the_primary(this: Arc<Failover>) {
    let (now, is_lost, mut looks) =
        (Instant::now(), CancellationToken::new(), this.has_looked.subscribe());
    let mut follower = Follower {
        this: this.clone(),
        is_lost,
        heard_at: now,
        copy_pause: Duration::ZERO,
        next_copy_at: now,
    };
    let primary = || this.membership.view(primary_of).flatten();
    loop {
        let Some(followed) = primary() else {
            ask_the_standby(&this).await;
            let _ = timeout(this.timeout / 4, looks.changed()).await;
            continue;
        };
        tokio::select! {
            biased;
            _ = looks.wait_for(|()| primary().as_ref() != Some(&followed)) => {}
            () = follower.keep_linked(&followed.1) => {}
        }
        this.membership.set_primary(None);
        *this.link_error.lock() = None;
        (follower.copy_pause, follower.next_copy_at) = (Duration::ZERO, Instant::now());
        let is_lost = std::mem::take(&mut follower.is_lost);
        if this.rules_say(|rules| {
            rules.record().is_some_and(|it| it.has_lost(followed.0, &followed.1))
        }) {
            is_lost.cancel();
        }
    }
}

/// For a primary that has restarted. If its standby has too, their files decide.
async fn ask_the_standby(this: &Failover) {
    let Some(standby) = this.membership.view(|it| it.standby_to_ask().cloned()).flatten() else {
        return;
    };
    let greeted = greet(this, &standby.address, Some(standby.clone())).await;
    *this.link_error.lock() = greeted.as_ref().err().map(|error| format!("{error:#}"));
    if let Some(is_whole) = greeted.ok().and_then(|greeted| greeted.has_whole_files) {
        this.membership.update(|rules| rules.note_restart_of(&standby, is_whole));
    }
}

impl Follower {
    async fn keep_linked(&mut self, primary: &Member) {
        let (this, mut pause) = (self.this.clone(), Duration::ZERO);
        self.heard_at = Instant::now();
        loop {
            let Err(error) = self.link(primary).await;
            this.membership.set_primary(None);
            let (cause, silence) = (format!("{error:#}"), self.heard_at.elapsed());
            if this.link_error.lock().replace(cause.clone()).as_ref() != Some(&cause) {
                info!(primary = primary.address, "no link to the primary: {cause}");
            }
            if silence >= this.longest_silence() {
                std::mem::take(&mut self.is_lost).cancel();
            }
            this.look_now.notify_one();
            // A link that ends as soon as it is made must not make this spin.
            let floor = if silence < this.beat() { pause.min(this.beat()) } else { Duration::ZERO };
            sleep((silence / 10).clamp(floor, Duration::from_secs(1))).await;
            pause = Duration::from_millis(5);
        }
    }

    async fn link(&mut self, primary: &Member) -> Result<Infallible> {
        let this = self.this.clone();
        let (membership, config) = (&this.membership, &this.node.config);
        let connection = greet(&this, &primary.address, None).await?.connection;
        let _buffers = membership.log.charge_for_link(WINDOW.into());
        let hello = |rules: &Rules| Hello {
            versions: VERSIONS.into(),
            primary: primary.run,
            member: Some(rules.me().clone().into()),
            position: rules.position(primary.run),
            sent_at: nanos(membership.now()),
            release: VERSION.into(),
        };
        let hello = ToPrimary::Hello(membership.view(hello).context("it is starting")?);
        let (requests, mut responses) = open_link(&this, &connection, hello).await?;
        let forwarding = connect_for_calls(&this, &primary.address)?;
        let successor = Arc::new(Successor::primary(
            &forwarding,
            &primary.address,
            self.is_lost.clone(),
            config,
        ));

        let mut link = Link {
            follower: self,
            primary,
            requests,
            dates: None,
            stage: Stage::Opening,
            opened_at: Instant::now(),
            has_begun_copy: false,
            has_asked_to_leave: false,
        };
        let (mut beats, mut is_heard, mut silent_beats) = (interval(this.beat()), false, 0);
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            tokio::select! {
                _ = beats.tick() => {
                    // Counted in beats, so that a pause of this node's own is not the primary's.
                    silent_beats += 1;
                    let silence = this.beat() * silent_beats;
                    ensure!(silence < this.longest_silence(), "it has gone silent");
                    if silence > this.timeout / 3 && std::mem::take(&mut is_heard) {
                        *this.link_error.lock() = Some("it has gone silent".into());
                        membership.set_primary(None);
                    }
                    link.beat()?;
                }
                response = responses.message() => {
                    let response = response.map_err(|status| anyhow!(describe(&status)))?;
                    (link.follower.heard_at, silent_beats) = (Instant::now(), 0);
                    link.take(response.context("it has ended the link")?).await?;
                    this.is_fed.store(matches!(link.stage, Stage::Fed), Relaxed);
                    if !std::mem::replace(&mut is_heard, true) {
                        *this.link_error.lock() = None;
                        membership.set_primary(Some(successor.clone()));
                    }
                }
            }
        }
    }
}

fn warn_of_failure(error: &anyhow::Error) {
    warn!("cannot be the standby, and will try again: {error:#}");
}

impl Drop for Link<'_> {
    fn drop(&mut self) {
        let follower = &mut *self.follower;
        if follower.this.is_fed.swap(false, Relaxed) && self.opened_at.elapsed() > 2 * COPY_PAUSES.1
        {
            follower.copy_pause = Duration::ZERO;
        } else if self.has_begun_copy {
            follower.copy_pause = (2 * follower.copy_pause).clamp(COPY_PAUSES.0, COPY_PAUSES.1);
            follower.next_copy_at = Instant::now() + follower.copy_pause;
        }
    }
}

impl Link<'_> {
    fn send(&self, step: ToPrimary) {
        // If the call has ended, its response says why.
        let _ = self.requests.send(step.into());
    }

    fn beat(&mut self) -> Result<()> {
        let this = &self.follower.this;
        let is_leaving = this.is_leaving();
        ensure!(is_leaving || !self.has_asked_to_leave, "this node is to stay after all");
        self.has_asked_to_leave = is_leaving;
        self.send(ToPrimary::Ping(nanos(this.membership.now())));
        if is_leaving {
            self.send(ToPrimary::Leave(Default::default()));
        }
        let may_copy = this.may_copy() && !is_leaving && !is_wanted_as_shard(this);
        match &self.stage {
            Stage::Spare(None) if may_copy && Instant::now() >= self.follower.next_copy_at => {
                let copy = new_id();
                if this.rules_say(|rules| rules.clone().begin_copy(self.primary.run, copy)) {
                    self.send(ToPrimary::WantCopy(copy));
                    self.stage = Stage::Spare(Some(copy));
                } else {
                    // The record that it knows may still list it.
                    this.look_now.notify_one();
                }
            }
            Stage::Copying(_) => ensure!(may_copy, "this node is stopping, or is wanted elsewhere"),
            _ => {}
        }
        Ok(())
    }

    async fn take(&mut self, FollowResponse { step, payload }: FollowResponse) -> Result<()> {
        let Some(step) = step else { return Ok(()) };
        match (step, std::mem::replace(&mut self.stage, Stage::Fed)) {
            (FromPrimary::Welcome(welcome), Stage::Opening) => {
                ensure!(VERSIONS.contains(&welcome.version), "it speaks another protocol");
                self.pair_clocks(welcome.date.context("it gives no date")?);
                self.stage = if welcome.resumes { Stage::Fed } else { Stage::Spare(None) };
                self.beat()?;
            }
            (FromPrimary::Date(date), stage) => {
                self.pair_clocks(date);
                match stage {
                    // The primary may be waiting for a copy that has failed here.
                    Stage::Copying(taking) if taking.has_failed() => {
                        self.finish_copy(taking, None).await?
                    }
                    stage => self.stage = stage,
                }
            }
            (FromPrimary::Offer(offer), Stage::Spare(Some(copy))) => {
                self.has_begun_copy = true;
                self.stage = Stage::Copying(self.begin_copy(offer, copy)?);
            }
            (FromPrimary::Chunk(_), Stage::Copying(taking)) => match taking.chunks.send(payload) {
                Ok(()) => self.stage = Stage::Copying(taking),
                Err(_) => self.finish_copy(taking, None).await?,
            },
            (FromPrimary::Copied(position), Stage::Copying(taking)) => {
                self.finish_copy(taking, Some(position)).await?;
            }
            (FromPrimary::Batch(batch), Stage::Fed) => self.apply(batch, payload).await?,
            _ => bail!("it does not follow the protocol"),
        }
        Ok(())
    }

    /// The pairing whose ping was quickest takes least from the TTLs.
    fn pair_clocks(&mut self, date: Date) {
        let new = ClockReading::from(date);
        let is_better = |old: ClockReading| {
            new.now.since(old.now) > PAIRING_LIFE || old.to_wall(new.now) > Some(new.wall)
        };
        self.dates = self.dates.filter(|&old| !is_better(old)).or(Some(new));
    }

    fn begin_copy(&mut self, offer: Offer, copy: u64) -> Result<StandbyCopy> {
        let this = &self.follower.this;
        let dates = self.dates.context("it gives no date")?;
        let turn =
            this.copy_turn.clone().try_lock_owned().ok().context("a copy is still ending")?;
        let begin = |rules: &mut Rules| this.may_copy() && rules.begin_copy(self.primary.run, copy);
        ensure!(this.membership.update(begin) == Some(true), "this node can take no copy now");
        let entries: u64 = offer.caches.iter().fold(0, |sum, it| it.entries.saturating_add(sum));
        info!(from = self.primary.address, entries, "taking a copy, to become the standby");
        let this = this.clone();
        let take =
            move |source: &mut _| take_as_standby(&this, &offer, dates, source).map(|()| turn);
        Ok(Taking::start(self.requests.clone(), take))
    }

    /// Without a `position`, the copy has ended early.
    async fn finish_copy(&mut self, taking: StandbyCopy, position: Option<u64>) -> Result<()> {
        let (this, Taking { chunks, mut done, .. }) = (self.follower.this.clone(), taking);
        drop(chunks);
        // Syncing the files can take longer than the primary would wait in silence.
        let outcome = loop {
            match timeout(this.beat(), &mut done).await {
                Ok(outcome) => break outcome?,
                Err(_) => self.beat()?,
            }
        };
        let _turn = outcome.inspect_err(warn_of_failure)?;
        let (position, now) = (position.context("its copy is too long")?, this.membership.now());
        let finish = |rules: &mut Rules| {
            rules.finish_copy(&rules.me().clone(), self.primary.run, position, now);
        };
        this.membership.update(finish).context("this node is being replaced")
    }

    async fn apply(&mut self, batch: Batch, entries: Bytes) -> Result<()> {
        let (this, run) = (self.follower.this.clone(), self.primary.run);
        if let Some(memory) = &this.node.memory
            && let Err(overdrawn) = memory.admit_weight(batch.weight)
        {
            let room = timeout(this.timeout, memory.room_after(overdrawn)).await;
            room.ok().context("this node's memory limit has no room")?;
        }
        let is_next = |rules: &Rules| rules.position(run).is_some_and(|last| last < batch.number);
        ensure!(this.rules_say(is_next), "this node no longer follows it");
        if !entries.is_empty() {
            let dates = self.dates.context("it gives no date")?;
            let applied = this.node.catalog()?.follow(&entries, dates);
            applied.inspect_err(|error| {
                if this.may_copy() {
                    warn_of_failure(error)
                }
            })?;
        }
        let now = this.membership.now();
        let confirm = |rules: &mut Rules| rules.confirm(run, batch.number, batch.releases, now);
        let grant =
            this.membership.update(confirm).flatten().context("this node is being replaced")?;
        self.send(ToPrimary::Confirmation(Confirmation {
            batch: batch.number,
            grant: nanos(grant),
        }));
        if batch.releases {
            this.look_now.notify_one();
        }
        // So that the confirmation leaves before the next batch is applied.
        yield_now().await;
        Ok(())
    }
}
