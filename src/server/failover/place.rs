//! Which shard a node is of use to: as the primary of a new one, as a standby, or to none.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::{Context, Result};
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::give_way::{listed_standby, switch_over};
use super::shared::Failover;
use crate::cluster::{Record, Rules};
use crate::server::role::{Reach, keep_member_files, new_id};

const STEP: Duration = Duration::from_millis(100);
/// A spare that gets no copy for this long tries the next shard that needs one.
const TURN: Duration = Duration::from_millis(750);
/// Within this time of a change to the record, any spare has found a shard that needs it.
const SPARES_ARRIVE: Duration = Duration::from_secs(2);
/// A shard with no slots is taken out of the record once it has been lost for this many holds.
const HOLDS_UNTIL_DROPPED: u32 = 2;

struct Place<'a> {
    this: &'a Arc<Failover>,
    /// The shard whose entries it has.
    held_for: Option<u32>,
    /// Since when it has waited at its present shard.
    turn_began: Instant,
    /// The record's serial, and since when it has had that.
    calm: (u64, Instant),
}

/// Whether an operator has removed this node, and it has given its role up.
pub(super) fn is_removed(this: &Failover) -> bool {
    this.rules_say(|rules| {
        rules.is_free() && rules.record().is_some_and(|it| it.removed.contains(&rules.me().run))
    })
}

pub(super) fn is_wanted_as_shard(this: &Failover) -> bool {
    let lacks_shards = |rules: &Rules| rules.record().is_some_and(|it| it.missing_shards() > 0);
    this.rules_say(|rules| lacks_shards(rules) && rules.is_free()) && !is_removed(this)
}

/// For a primary: whether no node is there to be its standby. Just after a change the others have not
/// found it yet.
pub(super) fn is_alone(this: &Failover) -> bool {
    let has_met_all = this
        .membership
        .term()
        .is_some_and(|term| term.age() > this.longest_silence().max(SPARES_ARRIVE));
    has_met_all
        && this.rules_say(|rules| rules.shard().is_some_and(|shard| shard.standby.is_none()))
        && this.peers.all().iter().all(|peer| peer.is_leaving)
}

/// It never returns.
pub(super) async fn keep_place(this: &Arc<Failover>) {
    let (mut looks, now) = (this.has_looked.subscribe(), Instant::now());
    let mut place = Place { this, held_for: None, turn_began: now, calm: (0, now) };
    loop {
        let _ = timeout(STEP, looks.changed()).await;
        let Some(rules) = this.membership.view(Rules::clone).filter(|_| this.may_copy()) else {
            continue;
        };
        let Some(record) = rules.record().filter(|_| rules.fault().is_none()) else { continue };
        if place.calm.0 != record.serial {
            place.calm = (record.serial, Instant::now());
        }
        place.held_for = record.shard_of(rules.me()).map(|shard| shard.id).or(place.held_for);
        let done = if rules.is_primary() {
            place.as_primary(&rules, record).await
        } else if rules.is_free() {
            place.as_spare(&rules, record).await
        } else {
            place.as_standby(&rules, record);
            continue;
        };
        if let Err(error) = done {
            warn!("{error:#}; trying again");
            sleep(this.timeout).await;
        }
    }
}

impl Place<'_> {
    async fn as_primary(&mut self, rules: &Rules, record: &Record) -> Result<()> {
        let this = self.this;
        *this.wanted_in.lock() = None;
        let is_staying = rules.shard().is_some_and(|shard| !shard.is_leaving);
        if record.removed.contains(&rules.me().run) && is_staying && listed_standby(this).is_some()
        {
            return switch_over(this)
                .await
                .map(drop)
                .context("this removed node cannot switch over");
        }
        let first = record.shards.iter().find(|shard| !shard.slots.is_empty());
        if first.is_some_and(|first| first.primary == *rules.me()) {
            self.drop_lost_empty_shard().await?;
        }
        Ok(())
    }

    /// A new shard that is lost before it has any slot would hold a scale up for good.
    async fn drop_lost_empty_shard(&self) -> Result<()> {
        let (membership, Some(map)) = (&self.this.membership, self.this.membership.map().clone())
        else {
            return Ok(());
        };
        for (lead, shard) in
            map.leads.iter().zip(&map.record.shards).filter(|it| it.1.slots.is_empty())
        {
            membership.note_use(lead);
            if matches!(**lead.reach(), Reach::Down { since, .. } if since.elapsed() > HOLDS_UNTIL_DROPPED * membership.hold)
            {
                warn!(shard = shard.id, "dropping a shard that has no slots and cannot be reached");
                let lost = shard.clone();
                let edited =
                    self.this.edit_record(move |record| record.shards.retain(|it| *it != lost));
                return edited.await.map_err(anyhow::Error::msg);
            }
        }
        Ok(())
    }

    fn as_standby(&mut self, rules: &Rules, record: &Record) {
        // Until then, a spare may be on its way to mend the same.
        let is_due = self.calm.1.elapsed() > SPARES_ARRIVE;
        let exchange =
            record.standby_exchange().filter(|&(standby, _)| is_due && standby == rules.me());
        let mut wanted_in = self.this.wanted_in.lock();
        wanted_in.take_if(|&mut id| id == self.this.membership.own_shard());
        if let Some((_, shard)) = exchange.filter(|_| wanted_in.is_none()) {
            info!(shard, "leaving for another shard, whose standby is too close to its primary");
            *wanted_in = Some(shard);
        }
    }

    async fn as_spare(&mut self, rules: &Rules, record: &Record) -> Result<()> {
        let this = self.this;
        let has_lost_shard = self.held_for.is_some_and(|id| record.shard(id).is_none());
        if !rules.is_vacant() && (has_lost_shard || is_removed(this) || is_wanted_as_shard(this)) {
            return self.vacate().await.context("cannot empty this node");
        }
        let is_busy = this.is_fed.load(Relaxed) || this.copy_turn.try_lock().is_err();
        if let Some(id) = this.wanted_in.lock().take() {
            self.turn_to(id);
        } else if is_busy || this.is_pinned.load(Relaxed) || is_removed(this) {
            self.turn_began = Instant::now();
        } else if let needs = record.shards_for(rules.me())
            && let Some(&best) = needs.first()
        {
            match needs.iter().position(|&id| id == this.membership.own_shard()) {
                None => self.turn_to(best),
                Some(at) if self.turn_began.elapsed() > TURN => {
                    self.turn_to(needs[(at + 1) % needs.len()])
                }
                Some(_) => {}
            }
        }
        Ok(())
    }

    fn turn_to(&mut self, id: u32) {
        self.this.membership.update(|rules| rules.turn_to(id));
        self.this.has_looked.send_replace(());
        self.turn_began = Instant::now();
    }

    /// It does nothing while a copy is still ending.
    async fn vacate(&mut self) -> Result<()> {
        let (this, copy) = (self.this.clone(), new_id());
        let Ok(turn) = this.copy_turn.clone().try_lock_owned() else { return Ok(()) };
        if this.membership.update(|rules| rules.vacate(copy)) != Some(true) {
            return Ok(());
        }
        let empty = move || {
            // First, or after a crash the files would pass for the copy that they were.
            keep_member_files(&this.membership)?;
            this.node.catalog()?.empty_all()?;
            this.membership.update(|rules| rules.note_vacant(copy));
            this.look_now.notify_one();
            this.node.workers.release_memory_blocking();
            anyhow::Ok(turn)
        };
        spawn_blocking(empty).await??;
        self.held_for = None;
        Ok(())
    }
}
