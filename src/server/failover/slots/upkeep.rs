//! A primary's next step: freeing the entries of slots that it does not own, taking the slots that it
//! lacks, or ending a shard that has given all away. It does one at a time.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use anyhow::Result;
use tokio::task::spawn_blocking;
use tokio::time::{Instant, sleep, timeout};
use tracing::{info, warn};

use super::take::{Failure, take};
use crate::cluster::{Record, Rules, Shard, SlotMove};
use crate::server::failover::give_way::listed_standby;
use crate::server::failover::place::is_alone;
use crate::server::failover::shared::Failover;
use crate::server::role::Term;
use crate::slot::SlotSet;
use crate::store::Caller;

const STEP: Duration = Duration::from_millis(50);
/// A move that fails has cost both sides time. So the next is put off for twice as long, between these.
const PAUSES: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(10));

/// What lasts for one term.
struct Upkeep<'a> {
    this: &'a Arc<Failover>,
    term: Arc<Term>,
    /// The slots in which it may have entries. At first, any.
    filled: Option<SlotSet>,
    /// The count of restores for which `filled` holds.
    restores: u64,
    /// It has taken slots since its last save.
    is_unsaved: bool,
    /// The move to try next, of those that are due.
    turn: usize,
    pause: Duration,
    empty_since: Option<Instant>,
}

/// It never returns.
pub(in crate::server::failover) async fn keep_slots(this: &Arc<Failover>) {
    let mut looks = this.has_looked.subscribe();
    loop {
        if let Some(term) = this.membership.term() {
            let (filled, restores, is_unsaved, turn, pause, empty_since) = Default::default();
            let mut upkeep =
                Upkeep { this, term, filled, restores, is_unsaved, turn, pause, empty_since };
            while !upkeep.term.ended.is_cancelled() {
                if !upkeep.step().await {
                    let _ = timeout(STEP, looks.changed()).await;
                }
            }
            *this.move_error.lock() = None;
        }
        // So that a new primary does not pass for settled before it has looked at its entries.
        this.membership.log.ownership.has_slot_work.store(true, Relaxed);
        let _ = timeout(STEP, looks.changed()).await;
    }
}

impl Upkeep<'_> {
    /// Returns whether there may be more to do at once.
    async fn step(&mut self) -> bool {
        let this = self.this;
        // A link does this as it ends, but not while a take-over has the rules suspended.
        if let Ok(_no_link) = this.giving_turn.try_lock()
            && this.rules_say(|rules| rules.is_giving() || rules.has_promised())
        {
            this.membership.update(Rules::give_up_moves);
        }
        let Some(rules) = this.membership.view(Rules::clone).filter(|_| this.may_copy()) else {
            return false;
        };
        let (Some(record), Some(own), Some(unowned)) =
            (rules.record(), rules.shard(), rules.unowned_slots())
        else {
            return false;
        };
        // A shard that ends is emptied whole, which is quicker.
        if own.is_leaving && own.slots.is_empty() {
            self.end_shard();
            return false;
        }
        self.empty_since = None;
        let restores = this.membership.log.ownership.restores();
        if std::mem::replace(&mut self.restores, restores) != restores {
            self.filled = None;
        }
        let stray = self.filled.as_ref().map_or(unowned.clone(), |filled| filled.within(&unowned));
        if !stray.is_empty() {
            this.membership.log.ownership.has_slot_work.store(true, Relaxed);
            let freed = self.free(stray).await;
            return self
                .note(freed.map(|()| own.slots.clone()), "cannot free the entries of other shards")
                .await;
        }
        self.filled = Some(own.slots.clone());
        let moves: Vec<_> = record.moves().into_iter().filter(|it| it.to == own.id).collect();
        if moves.is_empty() {
            *this.move_error.lock() = None;
            self.save().await;
        }
        this.membership.log.ownership.has_slot_work.store(!moves.is_empty(), Relaxed);
        // Or the slots would for a while have no standby.
        let is_ready = listed_standby(this).is_some() || is_alone(this);
        match moves.get(self.turn % moves.len().max(1)).filter(|_| is_ready) {
            Some(next) => self.take(record, own, next).await,
            None => false,
        }
    }

    async fn take(&mut self, record: &Record, own: &Shard, next: &SlotMove) -> bool {
        let (this, filled) = (self.this, own.slots.with(&next.slots));
        let taken = match take(this, (&self.term, self.restores), record, next).await {
            Err(Failure::NotNow(cause)) => {
                *this.move_error.lock() =
                    Some(format!("shard {} cannot give slots now: {cause:#}", next.from));
                self.turn += 1;
                this.membership.doubt_record();
                sleep(2 * STEP).await;
                return false;
            }
            Err(Failure::Broken(cause)) => Err(cause),
            Ok(()) => Ok(filled.clone()),
        };
        (self.filled, self.is_unsaved) = (Some(filled), true);
        if taken.is_ok() {
            this.slots_taken.fetch_add(next.slots.len().into(), Relaxed);
            (*this.move_error.lock(), self.pause) = (None, Duration::ZERO);
        } else {
            this.failed_moves.fetch_add(1, Relaxed);
            self.turn += 1;
        }
        self.note(taken, &format!("cannot take slots from shard {}", next.from)).await
    }

    /// `outcome` has the slots in which it may now have entries.
    async fn note(&mut self, outcome: Result<SlotSet>, failure: &str) -> bool {
        match outcome {
            Ok(filled) => self.filled = Some(filled),
            Err(_) if self.term.ended.is_cancelled() => {}
            Err(error) => {
                warn!("{failure}, and will try again: {error:#}");
                *self.this.move_error.lock() = Some(format!("{failure}: {error:#}"));
                self.pause = (2 * self.pause).clamp(PAUSES.0, PAUSES.1);
                let _ = timeout(self.pause, self.term.ended.cancelled()).await;
            }
        }
        true
    }

    async fn free(&self, slots: SlotSet) -> Result<()> {
        let (node, ended) = (self.this.node.clone(), self.term.ended.clone());
        let free = move || {
            let removed =
                node.catalog()?.free_slots(&slots, Caller::new(move || ended.is_cancelled()))?;
            if removed > 0 {
                info!(removed, "freed the entries of slots that other shards own");
                node.workers.release_memory_blocking();
                if let Some(memory) = &node.memory {
                    memory.close_holes(&node.catalog()?.stores());
                }
            }
            Ok(())
        };
        spawn_blocking(free).await?
    }

    /// Or a restore of the newest snapshot, or a restart without a journal, would lack the new slots.
    async fn save(&mut self) {
        let (node, Ok(catalog)) = (&self.this.node, self.this.node.catalog()) else { return };
        if std::mem::take(&mut self.is_unsaved) && node.config.directory().is_some() {
            // A failure is logged, and shows in the statistics.
            let _ =
                spawn_blocking(move || catalog.stores().iter().for_each(|it| _ = it.save())).await;
        }
    }

    /// Not at once, since calls that have run may still be waiting for the standby.
    fn end_shard(&mut self) {
        let (this, since) = (self.this, *self.empty_since.get_or_insert_with(Instant::now));
        if since.elapsed() > this.timeout {
            this.membership.update(Rules::end_shard);
        }
    }
}
