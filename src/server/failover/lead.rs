//! The primary's side of a link. Any node may keep one open. One is given a copy, and then the log.

use std::collections::VecDeque;
use std::future::pending;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::Ordering::SeqCst;
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender};
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tracing::{info, warn};

use super::give_copy::{Giving, give_to_standby};
use super::peers::{Peer, Seat, Stage};
use super::protocol::proto::{Batch, Confirmation, FollowRequest, FollowResponse, Hello, Welcome};
use super::protocol::{FromPrimary, ToPrimary, shared_version};
use super::shared::Failover;
use super::slots;
use crate::cache::Moment;
use crate::cluster::{Member, Rules, Time};

/// No batch is sent while this many bytes of them are unconfirmed.
const BYTES_IN_FLIGHT: usize = 2 << 20;
/// Of what a node says of itself.
const LONGEST_TEXT: usize = 512;

struct Link<'a> {
    this: &'a Arc<Failover>,
    responses: UnboundedSender<FollowResponse>,
    seat: Seat<'a>,
    member: Member,
    /// The identity with which it would take a copy.
    wanted_copy: Option<u64>,
    copy: Option<Giving>,
    feed: Option<Feed>,
}

struct Feed {
    last_sent: u64,
    /// Those that are unconfirmed.
    in_flight: VecDeque<Sent>,
}

struct Sent {
    number: u64,
    len: usize,
    at: Time,
}

/// Runs one link until it must end, and returns why.
pub(crate) async fn lead(
    this: &Arc<Failover>,
    mut requests: UnboundedReceiver<FollowRequest>,
    responses: UnboundedSender<FollowResponse>,
) -> anyhow::Error {
    let run = async {
        let first = timeout(this.longest_silence(), requests.recv()).await.ok().flatten();
        let term = this.membership.term().context("it is not the primary")?;
        let serve = async {
            match first.and_then(|it| it.step) {
                Some(ToPrimary::Hello(hello)) => {
                    let mut link = Link::open(this, hello, responses)?;
                    let Err(error) = link.run(&mut requests).await;
                    if link.copy.is_some() {
                        warn!(to = link.member.address, "gave a copy up: {error:#}");
                    }
                    Err(error)
                }
                Some(ToPrimary::WantSlots(wanted)) => {
                    slots::give(this, wanted, &mut requests, responses).await
                }
                _ => bail!("no hello came"),
            }
        };
        let is_over =
            this.node.role.wait_for(|role| role.is_stopped() || role.successor().is_some());
        tokio::select! {
            biased;
            () = term.ended.cancelled() => bail!("it is no longer the primary"),
            () = is_over => bail!("its process is ending"),
            ended = serve => ended,
        }
    };
    let Err(error): Result<std::convert::Infallible> = run.await;
    error
}

impl<'a> Link<'a> {
    fn open(
        this: &'a Arc<Failover>,
        hello: Hello,
        responses: UnboundedSender<FollowResponse>,
    ) -> Result<Self> {
        let Hello { versions, primary, member, position, sent_at, release } = hello;
        let version = shared_version(versions)?;
        let member = Member::from(member.context("the hello names no node")?);
        ensure!(
            [&member.address, &member.zone, &member.host, &release]
                .iter()
                .all(|it| it.len() <= LONGEST_TEXT),
            "the hello is too long"
        );
        ensure!(this.rules_say(|rules| rules.me().run == primary), "another process is there now");
        let peer = Peer::new(member.clone(), release);
        let seat = this.peers.admit(peer).context("it has too many nodes already")?;
        let mut link =
            Self { this, responses, seat, member, wanted_copy: None, copy: None, feed: None };
        let position =
            position.filter(|&it| link.is_follower() && this.membership.log.goes_on_from(it));
        let (resumes, date) = (position.is_some(), Some(this.date(sent_at)));
        link.send(FromPrimary::Welcome(Welcome { version, resumes, date }).into());
        position.into_iter().for_each(|position| link.begin_feed(position));
        Ok(link)
    }

    async fn run(
        &mut self,
        requests: &mut UnboundedReceiver<FollowRequest>,
    ) -> Result<std::convert::Infallible> {
        let (this, mut heard_at) = (self.this, Instant::now());
        let mut beats = pin!(interval(this.beat()));
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        loop {
            let mut is_beat = false;
            let copy_step = async {
                if let Some(copy) = &mut self.copy {
                    copy.steps.recv().await
                } else {
                    pending().await
                }
            };
            tokio::select! {
                biased;
                request = requests.recv() => {
                    heard_at = Instant::now();
                    self.answer(request.context("the other node has ended the link")?)?;
                }
                _ = beats.tick() => is_beat = true,
                step = copy_step => self.pass_on(step.context("the copy has broken off")??),
                () = this.membership.log.due(), if self.feed.is_some() => {}
            }
            if is_beat {
                ensure!(heard_at.elapsed() < this.longest_silence(), "the other node is silent");
                ensure!(self.seat.change(|_| ()).is_some(), "the node has opened another link");
                ensure!(
                    self.copy.is_none() || this.may_copy(),
                    "it is stopping, or being replaced"
                );
                ensure!(self.feed.is_none() || self.is_follower(), "it has dropped this standby");
            }
            self.begin_copy_if_due();
            self.send_batches(is_beat);
        }
    }

    fn answer(&mut self, request: FollowRequest) -> Result<()> {
        match request.step {
            Some(ToPrimary::Ping(sent_at)) => {
                self.send(FromPrimary::Date(self.this.date(sent_at)).into())
            }
            Some(ToPrimary::WantCopy(copy)) => {
                self.wanted_copy = Some(copy);
                self.seat.change(|peer| peer.wants_copy = true);
            }
            Some(ToPrimary::Confirmation(confirmation)) => self.note(confirmation)?,
            Some(ToPrimary::Leave(_)) => {
                ensure!(self.copy.is_none(), "the other node is leaving");
                self.wanted_copy = None;
                self.seat.change(|peer| (peer.is_leaving, peer.wants_copy) = (true, false));
            }
            Some(step @ (ToPrimary::TookChunk(_) | ToPrimary::CaughtUp(_))) => {
                if let Some(copy) = &self.copy {
                    // If the copy has ended, its last step says why.
                    let _ = copy.answers.send(step);
                }
            }
            Some(_) | None => {}
        }
        Ok(())
    }

    fn send(&self, response: FollowResponse) {
        // If the call has ended, this task is about to be dropped.
        let _ = self.responses.send(response);
    }

    fn is_followed_by(&self, rules: &Rules) -> bool {
        rules.follower().is_some_and(|follower| follower.member == self.member)
    }

    fn is_follower(&self) -> bool {
        self.this.rules_say(|rules| self.is_followed_by(rules))
    }

    fn begin_copy_if_due(&mut self) {
        let this = self.this;
        if let Some(copy) = self.wanted_copy.filter(|_| self.copy.is_none() && self.feed.is_none())
            && this.may_copy()
            && !this.membership.log.wants_no_follower()
            && this.rules_say(|rules| {
                rules.is_primary()
                    && rules.follower().is_none()
                    && !this.peers.has_farther_spare(rules.me(), &self.member)
            })
            && let Ok(turn) = this.copy_turn.clone().try_lock_owned()
        {
            (self.member.copy, self.wanted_copy) = (copy, None);
            self.seat.change(|peer| {
                (peer.member.copy, peer.stage, peer.wants_copy) = (copy, Stage::Copying, false)
            });
            this.peers.note_copy(&self.member);
            info!(to = self.member.address, "copying the cache to a new standby");
            let follower = self.member.clone();
            let give =
                move |this: &Failover, target: &mut _| give_to_standby(this, follower, target);
            self.copy = Some(Giving::start(this.clone(), turn, give));
        }
    }

    fn pass_on(&mut self, response: FollowResponse) {
        if let Some(FromPrimary::Copied(position)) = response.step {
            self.copy = None;
            self.begin_feed(position);
        }
        self.send(response);
    }

    fn begin_feed(&mut self, position: u64) {
        self.feed = Some(Feed { last_sent: position, in_flight: VecDeque::new() });
        self.seat.change(|peer| peer.stage = Stage::Fed(None));
        // A take-over in place, on either side, may have changed them by its flags.
        let stores = self.this.node.catalog().map(|catalog| catalog.stores()).unwrap_or_default();
        stores.iter().for_each(|store| store.log_limits());
    }

    fn send_batches(&mut self, mut is_beat: bool) {
        let membership = &self.this.membership;
        while let Some(feed) = &mut self.feed
            && feed.in_flight.iter().map(|sent| sent.len).sum::<usize>() < BYTES_IN_FLIGHT
            && let Some(batch) = membership.log.batch_after(feed.last_sent, is_beat)
        {
            (feed.last_sent, is_beat) = (batch.number, false);
            let (number, len, at) = (batch.number, batch.entries.len(), membership.now());
            if feed.in_flight.is_empty() {
                self.seat.change(|peer| peer.awaited_since = Some(at));
            }
            feed.in_flight.push_back(Sent { number, len, at });
            let releases = self.this.is_releasing.load(SeqCst)
                && membership.update(|rules| rules.release(batch.number)).is_some();
            let step = Batch { number: batch.number, weight: batch.weight, releases };
            self.send(FollowResponse {
                step: Some(FromPrimary::Batch(step)),
                payload: batch.entries,
            });
        }
    }

    fn note(&mut self, Confirmation { batch, grant }: Confirmation) -> Result<()> {
        let not_sent = "the other node has confirmed a batch that it was not sent";
        let in_flight = &mut self.feed.as_mut().context(not_sent)?.in_flight;
        let sent_at = in_flight.iter().find(|sent| sent.number == batch).context(not_sent)?.at;
        in_flight.retain(|sent| sent.number > batch);
        let awaited_since = in_flight.front().map(|sent| sent.at);
        let membership = &self.this.membership;
        let note = |rules: &mut Rules| {
            // The log may be another follower's by now.
            let sealed = self.is_followed_by(rules).then(|| membership.log.confirm(batch))??;
            rules.note_confirmation(&self.member, batch, sent_at, Duration::from_nanos(grant));
            Some(sealed.since(Moment::START))
        };
        let (sealed_at, now) = (membership.update(note).flatten(), membership.now());
        self.seat.change(|peer| {
            (peer.round_trip, peer.awaited_since) = (now.saturating_sub(sent_at), awaited_since);
            if let Some(sealed_at) = sealed_at {
                peer.stage = Stage::Fed(Some(now.saturating_sub(sealed_at)));
            }
        });
        Ok(())
    }
}
