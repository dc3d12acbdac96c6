//! Making room: finding the oldest entry across all stripes, and removing it.
//!
//! Lock order: the eviction lock, then stripes. Only the holder of the eviction lock ever waits for
//! one stripe while holding another, so it may lock stripes in any order.

use super::eviction_state::EvictionState;
use super::min_tree::{self, MinTree};
use super::removals::Removals;
use super::state::Engine;
use super::stripes::StripeGuard;
use crate::cache::common::sync::IN_MODEL;
use crate::cache::common::{Amount, Limits};
use crate::cache::policy::{Decision, Evictor, Oldest, Stripe, StripeState, Tuning};
use crate::cache::removal_cause::RemovalCause;
use crate::cache::stripe::Queue;

/// The most entries removed before the locks are released and other threads get a turn.
pub(super) const STEP: usize = if IN_MODEL { 2 } else { 32 };

/// Evicts until `incoming` fits within `goal`, and then counts it as used. Returns false, with
/// nothing counted, if `step` removals were not enough. `own` is a stripe that is locked already.
#[inline]
pub(super) fn make_room<K, V>(
    engine: &Engine<K, V>,
    EvictionState { tuning, oldest_stamps, .. }: &mut EvictionState,
    own: Option<&mut Stripe<K, V>>,
    removals: &mut Removals<'_, K, V>,
    incoming: Amount,
    goal: Limits,
    step: usize,
) -> bool {
    let freed = Amount::default();
    let mut evictor = EvictionStep { engine, oldest_stamps, own, removals, incoming, goal, freed };
    for _ in 0..step {
        if fits(engine, evictor.freed, incoming, goal) {
            engine.policy.rebalance(&mut evictor, tuning, STEP);
            engine.usage.exchange(evictor.freed, incoming);
            return true;
        }
        if !evictor.expire_one() {
            engine.policy.evict_one(&mut evictor, tuning);
        }
    }
    engine.usage.release(evictor.freed);
    false
}

/// For a policy that moves entries between its queues, and evicts none.
pub(super) fn with_evictor<K, V>(
    engine: &Engine<K, V>,
    work: impl FnOnce(&mut EvictionStep<'_, '_, K, V>, &mut Tuning),
) {
    let (removals, (incoming, freed)) = (&mut engine.removals(), Default::default());
    let mut eviction = engine.eviction.lock();
    let (goal, EvictionState { tuning, oldest_stamps, .. }) = (eviction.goal(), &mut *eviction);
    work(
        &mut EvictionStep { engine, oldest_stamps, own: None, removals, incoming, goal, freed },
        tuning,
    );
}

pub(super) struct EvictionStep<'a, 'r, K, V> {
    engine: &'a Engine<K, V>,
    oldest_stamps: &'a mut [MinTree; Queue::COUNT],
    /// The stripe that a put has locked already.
    own: Option<&'a mut Stripe<K, V>>,
    removals: &'a mut Removals<'r, K, V>,
    /// What must be added, and the limits that it must fit within.
    incoming: Amount,
    goal: Limits,
    /// Removed, but still counted in the engine's usage.
    freed: Amount,
}

impl<K, V> EvictionStep<'_, '_, K, V> {
    /// Removes the entry that expired first, if any has, so that no live entry goes in its place.
    #[inline]
    fn expire_one(&mut self) -> bool {
        let engine = self.engine;
        engine.clock.has_passed(engine.deadlines.earliest()) && self.expire_first()
    }

    #[inline(never)]
    fn expire_first(&mut self) -> bool {
        let (engine, now) = (self.engine, self.engine.clock.now());
        while let Some((index, due)) = engine.deadlines.due_stripe(now) {
            let mut guard = None;
            let stripe = match &mut self.own {
                Some(own) if own.index() == index => own,
                _ => &mut **guard.insert(engine.stripes.lock(index)),
            };
            let expired = stripe.entries.expired_by(due);
            if let Some(slot) = expired {
                self.freed += engine.discard(stripe, slot, RemovalCause::Expired, self.removals);
            }
            engine.deadlines.refresh(stripe);
            if expired.is_some() {
                shrink_unless_own(guard);
                return true;
            }
        }
        false
    }
}

impl<K, V> Evictor<StripeState> for EvictionStep<'_, '_, K, V> {
    #[inline]
    fn used(&self) -> Amount {
        self.engine.usage.get()
    }

    #[inline]
    fn incoming(&self) -> Amount {
        self.incoming
    }

    #[inline]
    fn goal(&self) -> Limits {
        self.goal
    }

    #[inline(always)]
    fn with_oldest<R>(
        &mut self,
        queue: Queue,
        decide: impl FnOnce(Oldest<'_, StripeState>) -> (Decision, R),
    ) -> Option<R> {
        let engine = self.engine;
        let mut guard;
        let mut tries = 0;
        let stripe = loop {
            let bounds = &mut self.oldest_stamps[queue.index()];
            let mut index = bounds.least()?.1;
            guard = None;
            tries += 1;
            let exact = tries > 2 * engine.stripes.count();
            if exact {
                (index, guard) = least_of_all(engine, bounds, self.own.as_deref_mut(), queue)?;
            }
            let stripe = match &mut self.own {
                Some(own) if own.index() == index => own,
                _ => &mut **guard.get_or_insert_with(|| engine.stripes.lock(index)),
            };
            let was_stale = bounds.set(index, oldest_stamp_bound(engine, stripe, queue));
            let is_least = !was_stale || bounds.least().is_some_and(|least| least.1 == index);
            if exact || is_least && stripe.entries.oldest(queue).is_some() {
                break stripe;
            }
            drop(guard);
        };

        let oldest = stripe.entries.oldest(queue)?;
        let tag = stripe.entries.table[oldest.slot].tag;
        let (decision, result) =
            decide(Oldest { stamp: oldest.stamp, tag, state: &mut stripe.policy });
        match decision {
            Decision::Keep => return Some(result),
            // Another thread's remove may have made room meanwhile, so that nothing need go.
            Decision::Evict if fits(engine, self.freed, self.incoming, self.goal) => return None,
            Decision::Evict => {
                // The listener and the drop will read the key once the locks are released.
                (engine.prefetch_key)(&stripe.entries.table[oldest.slot].key);
                self.freed +=
                    engine.discard(stripe, oldest.slot, RemovalCause::Evicted, self.removals);
            }
            Decision::MoveTo(other) => {
                engine.policy.move_entry(stripe, oldest, other);
                self.oldest_stamps[other.index()]
                    .set(stripe.index(), oldest_stamp_bound(engine, stripe, other));
            }
        }
        self.oldest_stamps[queue.index()]
            .set(stripe.index(), oldest_stamp_bound(engine, stripe, queue));
        shrink_unless_own(guard);
        Some(result)
    }
}

/// Shrinking moves entries, so it skips the put's own stripe, where the put holds a slot.
#[inline]
fn shrink_unless_own<K, V>(other: Option<StripeGuard<'_, K, V>>) {
    if let Some(mut stripe) = other {
        stripe.shrink_if_sparse();
    }
}

/// Finds the oldest entry by locking every stripe at once, for when hits keep making the bounds
/// stale. Returns that entry's stripe, still locked unless it is `own`.
#[cold]
fn least_of_all<'a, K, V>(
    engine: &'a Engine<K, V>,
    bounds: &mut MinTree,
    own: Option<&mut Stripe<K, V>>,
    queue: Queue,
) -> Option<(usize, Option<StripeGuard<'a, K, V>>)> {
    let own_index = own.as_ref().map(|own| own.index());
    let others = engine.stripes.indices().filter(|&other| Some(other) != own_index);
    let mut locked: Vec<_> = others.map(|other| engine.stripes.lock(other)).collect();
    for stripe in locked.iter_mut().map(|guard| &mut **guard).chain(own) {
        bounds.set(stripe.index(), oldest_stamp_bound(engine, stripe, queue));
    }
    let (_, index) = bounds.least()?;
    Some((index, locked.into_iter().find(|stripe| stripe.index() == index)))
}

#[inline]
fn fits<K, V>(engine: &Engine<K, V>, freed: Amount, incoming: Amount, goal: Limits) -> bool {
    let used = engine.usage.get();
    used.len - freed.len + incoming.len <= goal.max_capacity
        && used.weight - freed.weight + incoming.weight <= goal.max_weight
}

/// The best lower bound on a locked stripe's oldest stamp. It holds until the holder of the
/// eviction lock adds an entry to the queue.
#[inline]
pub(super) fn oldest_stamp_bound<K, V>(
    engine: &Engine<K, V>,
    stripe: &Stripe<K, V>,
    queue: Queue,
) -> u64 {
    match stripe.entries.oldest(queue) {
        Some(oldest) => oldest.stamp,
        None if engine.policy.hits_can_fill(queue) => engine.accesses.upcoming(),
        None => min_tree::NONE,
    }
}
