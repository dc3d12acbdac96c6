//! The side of a move that takes the slots.

use std::sync::Arc;

use anyhow::{Context, Result, anyhow, bail, ensure};
use tokio::runtime::Handle;
use tokio::sync::mpsc::UnboundedSender;
use tokio::time::{Instant, MissedTickBehavior, interval, timeout};
use tonic::Streaming;
use tracing::info;

use crate::cache::{ClockReading, Limits};
use crate::cluster::{Need, Record, Rules, SlotMove};
use crate::rpc::connect::describe;
use crate::server::failover::greet::{WINDOW, greet, open_link};
use crate::server::failover::protocol::proto::{FollowRequest, FollowResponse, Room, WantSlots};
use crate::server::failover::protocol::{FromPrimary, ToPrimary, VERSIONS, nanos};
use crate::server::failover::shared::Failover;
use crate::server::failover::take_copy::{Source, Taking};
use crate::server::process::reached;
use crate::server::role::proto::Offer;
use crate::server::role::{Offered, Term};
use crate::store::{Intake, Store, take_slots};

/// Callers' writes are confirmed only after whatever is ahead of them in the log.
const MOST_UNCONFIRMED: u64 = 512 << 10;

pub(super) enum Failure {
    /// Nothing has come.
    NotNow(anyhow::Error),
    Broken(anyhow::Error),
}

struct Link<'a> {
    this: &'a Arc<Failover>,
    requests: UnboundedSender<FollowRequest>,
    responses: Streaming<FollowResponse>,
}

/// For the thread that stores the entries.
struct Taker {
    this: Arc<Failover>,
    term: Arc<Term>,
    planned: SlotMove,
    /// How many slots its shard has, and how many it is to have in the end.
    slots: (u32, u32),
    /// The giver is leaving, so there may not be room for all that it has.
    is_shrink: bool,
    runtime: Handle,
}

/// When it returns, nothing more is being stored.
pub(super) async fn take(
    this: &Arc<Failover>,
    (term, restores): (&Arc<Term>, u64),
    record: &Record,
    planned: &SlotMove,
) -> Result<(), Failure> {
    let (started, copies) = (Instant::now(), &this.node.admission.bytes.budgets.store.copies);
    let _buffers = copies.charge(u64::from(WINDOW).min(copies.limit() / 4));
    let (mut link, offer, dates) =
        Link::open(this, record, planned).await.map_err(Failure::NotNow)?;
    let _room = this.node.memory.as_ref().map(|memory| memory.expect_slots());
    let own = record.shards.iter().zip(record.shares()).find(|(shard, _)| shard.id == planned.to);
    let taker = Taker {
        this: this.clone(),
        term: term.clone(),
        planned: planned.clone(),
        slots: own.map_or((0, 0), |(shard, share)| (shard.slots.len(), share)),
        is_shrink: record.shard(planned.from).is_some_and(|giver| giver.is_leaving),
        runtime: Handle::current(),
    };
    info!(from = planned.from, slots = planned.slots.len(), "taking slots");
    let requests = link.requests.clone();
    let taking = Taking::start(link.requests.clone(), move |source| {
        taker.run(&offer, dates, &requests, source)
    });
    let passed_on = link.pass_on(&taking).await;
    let Taking { chunks, done, .. } = taking;
    drop(chunks);
    let finish = async {
        let stored = done.await?;
        // Whichever failed first has made the other fail.
        passed_on?;
        stored?;
        reached("taker-has-all");
        ensure!(
            this.membership.log.ownership.restores() == restores,
            "a restore has come in between"
        );
        link.promise(term, planned).await
    };
    let finished = finish.await;
    this.membership.update(Rules::revoke_promise);
    this.look_now.notify_one();
    finished.map_err(Failure::Broken)?;
    info!(
        from = planned.from,
        slots = planned.slots.len(),
        took_seconds = started.elapsed().as_secs_f64(),
        "took slots"
    );
    Ok(())
}

impl<'a> Link<'a> {
    async fn open(
        this: &'a Arc<Failover>,
        record: &Record,
        planned: &SlotMove,
    ) -> Result<(Self, Offer, ClockReading)> {
        let giver = &record.shard(planned.from).context("it is gone")?.primary;
        let connection = greet(this, &giver.address, None).await?.connection;
        let wanted = WantSlots {
            versions: VERSIONS.into(),
            primary: giver.run,
            shard: planned.to,
            slots: planned.slots.to_bitmap(),
            sent_at: nanos(this.membership.now()),
        };
        let (requests, responses) =
            open_link(this, &connection, ToPrimary::WantSlots(wanted)).await?;
        let mut link = Self { this, requests, responses };
        let (Some(FromPrimary::Welcome(welcome)), Some(FromPrimary::Offer(offer))) =
            (link.next(|| false).await?.step, link.next(|| false).await?.step)
        else {
            bail!("it does not follow the protocol");
        };
        Ok((link, offer, welcome.date.context("it gives no date")?.into()))
    }

    /// It pings meanwhile. It gives a message with no step once `is_over`.
    async fn next(&mut self, is_over: impl Fn() -> bool) -> Result<FollowResponse> {
        let (this, mut silent_beats) = (self.this, 0);
        let mut beats = interval(this.beat());
        beats.set_missed_tick_behavior(MissedTickBehavior::Delay);
        beats.reset();
        while !is_over() {
            ensure!(this.may_copy(), "this node is stopping, or being replaced");
            tokio::select! {
                _ = beats.tick() => {
                    silent_beats += 1;
                    ensure!(this.beat() * silent_beats < this.longest_silence(), "it has gone silent");
                    let _ = self.requests.send(ToPrimary::Ping(0).into());
                }
                response = self.responses.message() => {
                    match response.map_err(|status| anyhow!(describe(&status)))?.context("it has ended the link")? {
                        FollowResponse { step: None | Some(FromPrimary::Date(_)), .. } => silent_beats = 0,
                        response => return Ok(response),
                    }
                }
            }
        }
        Ok(FollowResponse::default())
    }

    /// Until the copy is whole, or has failed here.
    async fn pass_on(&mut self, taking: &Taking<()>) -> Result<()> {
        loop {
            let FollowResponse { step, payload } = self.next(|| taking.has_failed()).await?;
            match step {
                Some(FromPrimary::Chunk(_)) => _ = taking.chunks.send(payload),
                Some(FromPrimary::Copied(_)) | None => return Ok(()),
                Some(_) => bail!("it does not follow the protocol"),
            }
        }
    }

    /// Returns once the record has given this shard the slots.
    async fn promise(&mut self, term: &Term, planned: &SlotMove) -> Result<()> {
        let (this, membership) = (self.this, &self.this.membership);
        let batch = membership.log.last_write();
        term.wait_until(this.timeout, || term.allows(Need::Write(batch))).await;
        let promise = |rules: &mut Rules| {
            rules.promise(batch, membership.now()).filter(|_| !term.ended.is_cancelled())
        };
        let serial = membership
            .update(promise)
            .flatten()
            .context("the standby has not confirmed the entries")?;
        self.requests.send(ToPrimary::Promise(serial).into())?;
        let has_moved = || {
            this.rules_say(|rules| rules.served_slots().is_some_and(|it| it.covers(&planned.slots)))
        };
        let told = self.next(has_moved).await;
        reached("taker-has-promised");
        // Whatever the giver says, only the record counts.
        this.look_now.notify_one();
        let _ = timeout(
            this.timeout,
            this.node
                .role
                .wait_for(|_| membership.log.ownership.check_scope(Some(&planned.slots)).is_ok()),
        )
        .await;
        if has_moved() {
            Ok(())
        } else {
            told.and(Err(anyhow!("the record does not show the move")))
        }
    }
}

impl Taker {
    fn run(
        mut self,
        offer: &Offer,
        dates: ClockReading,
        requests: &UnboundedSender<FollowRequest>,
        source: &mut Source,
    ) -> Result<()> {
        let (node, is_new) = (&self.this.node, self.slots.0 == 0);
        let stores = node
            .catalog()?
            .match_caches(&Offered::read(offer, &node.opener())?.caches(), is_new)?;
        let (entries, bytes) = stores
            .iter()
            .map(|store| self.room_in(store))
            .map(|it| (it.max_capacity, it.max_weight))
            .unzip();
        requests.send(ToPrimary::Room(Room { entries, bytes }).into())?;
        let (all, slots): (Vec<_>, _) =
            (stores.iter().map(|store| &*store.files).collect(), self.planned.slots.clone());
        take_slots(&all, (&slots, is_new), source, dates, &mut self)
    }

    /// Entries that come are stored as the most recent, so the giver must leave out its own oldest. They
    /// get their slots' share of the cache, or of its free room if that is more.
    fn room_in(&self, store: &Store) -> Limits {
        let (dataset, (owned, wanted)) = (store.dataset(), self.slots);
        let room = |limit: u64, used: u64| {
            let share = |amount: u64, of: u32| {
                u128::from(amount) * u128::from(self.planned.slots.len()) / u128::from(of.max(1))
            };
            let most = share(limit, wanted)
                .max(share(limit.saturating_sub(used), wanted.saturating_sub(owned)));
            most.try_into().unwrap_or(u64::MAX)
        };
        let limits = dataset.target_limits();
        let max_bytes = limits.max_weight.min(dataset.memory_ceiling().unwrap_or(u64::MAX));
        match self.is_shrink && owned > 0 {
            true => Limits {
                max_capacity: room(limits.max_capacity, dataset.len() as u64),
                max_weight: room(max_bytes, dataset.used_bytes()),
            },
            false => Limits::NONE,
        }
    }
}

impl Intake for Taker {
    fn admit(&mut self, weight: u64) -> Result<()> {
        let (this, log) = (&self.this, &self.this.membership.log);
        let patience = this.node.config.load.stall_timeout;
        let admit = async {
            if let Some(memory) = &this.node.memory
                && let Err(overdrawn) = memory.admit_weight(weight)
            {
                timeout(patience, memory.room_after(overdrawn))
                    .await
                    .ok()
                    .context("the memory limit has no room")?;
            }
            let has_room = self
                .term
                .wait_until(patience, || {
                    !log.is_full() && log.unconfirmed_bytes() < MOST_UNCONFIRMED
                })
                .await;
            ensure!(!self.term.ended.is_cancelled(), "this node is no longer the primary");
            ensure!(has_room, "the standby does not keep up");
            Ok(())
        };
        reached("taker-is-storing");
        self.runtime.block_on(admit)
    }
}
