//! Making room: finding the oldest entry across all stripes, and removing it.
//!
//! Lock order: the eviction lock, then stripes. Only the eviction lock's holder ever waits for a stripe while it
//! holds another, so it may take them in any order.

use super::bounds::OldestStamps;
use super::common::sync::MutexGuard;
use super::common::{Amount, Limits, STRIPES};
use super::removal::{RemovalCause, Removals};
use super::stripe::{Access, Segment, Stripe};
use super::tinylfu::Tuning;
use super::{Engine, Policy};

/// The most entries removed before the locks are released and other threads get a turn.
pub(super) const STEP: usize = 128;

/// What the right to add entries guards. Having one holder at a time keeps the limits hard and the
/// choice of victim exact. Gets, removes and puts that add no weight never take it.
pub(super) struct EvictionState {
    /// During a shrink these are already the new limits.
    pub limits: Limits,
    pub tuning: Tuning,
    pub bounds: [OldestStamps; 4],
}

impl EvictionState {
    pub fn new(limits: Limits) -> Self {
        let mut bounds = [const { OldestStamps::empty() }; 4];
        // Hits fill this segment without the eviction lock, so no stripe is ever known to be empty of it.
        for stripe in 0..STRIPES {
            bounds[Segment::Protected as usize].set(stripe, Some(0));
        }
        Self { limits, tuning: Tuning::new(), bounds }
    }
}

/// One step of eviction, by the eviction lock's holder.
pub(super) struct Evictor<'a, 'r, K, V> {
    pub engine: &'a Engine<K, V>,
    pub eviction: &'a mut EvictionState,
    /// The stripe that a put has locked already.
    own: Option<&'a mut Stripe<K, V>>,
    removals: &'a mut Removals<'r, K, V>,
    /// What must fit, and within what.
    pub incoming: Amount,
    pub goal: Limits,
    /// Removed, but still counted in the engine's usage.
    freed: Amount,
}

impl<'a, 'r, K, V> Evictor<'a, 'r, K, V> {
    #[inline]
    pub fn new(
        engine: &'a Engine<K, V>,
        eviction: &'a mut EvictionState,
        own: Option<&'a mut Stripe<K, V>>,
        removals: &'a mut Removals<'r, K, V>,
        incoming: Amount,
        goal: Limits,
    ) -> Self {
        Self { engine, eviction, own, removals, incoming, goal, freed: Amount::default() }
    }

    /// Evicts until what is incoming fits, and then counts it as used. Returns false, with nothing
    /// counted, if `step` removals were not enough.
    #[inline]
    pub fn make_room(mut self, step: usize) -> bool {
        for _ in 0..step {
            if fits(self.engine, self.freed, self.incoming, self.goal) {
                if self.engine.policy == Policy::TinyLfu {
                    self.rebalance();
                }
                self.engine.usage.exchange(self.freed, self.incoming);
                return true;
            }
            if self.expire_one() {
                continue;
            }
            match self.engine.policy {
                Policy::Lru => self.evict_oldest(Segment::Window),
                Policy::TinyLfu => self.evict_least_useful(),
            }
        }
        self.engine.usage.release(self.freed);
        false
    }

    /// Removes the entry that expired first, if any has, so that no live entry goes in its place.
    #[inline]
    fn expire_one(&mut self) -> bool {
        let engine = self.engine;
        while let Some((index, due)) = engine.deadlines.due_stripe(&engine.clock) {
            let mut guard = None;
            let stripe = match &mut self.own {
                Some(own) if own.index == index => own,
                _ => &mut **guard.insert(engine.lock(index)),
            };
            if let Some(slot) = engine.first_due(stripe, due) {
                self.freed += engine.discard(stripe, slot, RemovalCause::Expired, self.removals);
                return true;
            }
        }
        false
    }

    #[inline]
    pub fn evict_oldest(&mut self, segment: Segment) {
        self.with_oldest(segment, |_, _| (Decision::Evict, ()));
    }

    /// Finds the oldest entry of `segment` in the whole cache, and lets `judge` decide its fate
    /// under its stripe's lock.
    #[inline(always)]
    pub fn with_oldest<R>(
        &mut self,
        segment: Segment,
        judge: impl FnOnce(&mut Stripe<K, V>, Access) -> (Decision, R),
    ) -> Option<R> {
        let engine = self.engine;
        let mut guard;
        let mut tries = 0;
        let stripe = loop {
            let bounds = &mut self.eviction.bounds[segment as usize];
            let mut index = bounds.least()?;
            guard = None;
            tries += 1;
            let exact = tries > 2 * STRIPES;
            if exact {
                (index, guard) = least_of_all(engine, bounds, self.own.as_deref_mut(), segment)?;
            }
            let stripe = match &mut self.own {
                Some(own) if own.index == index => own,
                _ => &mut **guard.get_or_insert_with(|| engine.lock(index)),
            };
            let was_stale = bounds.set(index, engine.bound(stripe, segment));
            let is_least = !was_stale || bounds.least() == Some(index);
            if exact || is_least && stripe.entries.recency.oldest(segment).is_some() {
                break stripe;
            }
            drop(guard);
        };

        let oldest = stripe.entries.recency.oldest(segment)?;
        let (fate, result) = judge(stripe, oldest);
        match fate {
            Decision::Keep => return Some(result),
            // Another thread may have removed an entry since, even the one that was to go.
            Decision::Evict if fits(engine, self.freed, self.incoming, self.goal) => return None,
            Decision::Evict => {
                // For the listener and the drop, which follow once the locks are released.
                (engine.prefetch_key)(&stripe.entries.slab[oldest.slot].key);
                self.freed +=
                    engine.discard(stripe, oldest.slot, RemovalCause::Evicted, self.removals);
            }
            Decision::MoveTo(other) => {
                engine.move_to(stripe, oldest, other);
                self.eviction.bounds[other as usize].set(stripe.index, engine.bound(stripe, other));
            }
        }
        self.eviction.bounds[segment as usize].set(stripe.index, engine.bound(stripe, segment));
        Some(result)
    }
}

/// For when hits keep outrunning the search: holding every stripe at once ends that. Returns the
/// stripe with the oldest entry, still locked unless it is `own`.
#[cold]
#[allow(clippy::type_complexity)]
fn least_of_all<'a, K, V>(
    engine: &'a Engine<K, V>,
    bounds: &mut OldestStamps,
    own: Option<&mut Stripe<K, V>>,
    segment: Segment,
) -> Option<(usize, Option<MutexGuard<'a, Stripe<K, V>>>)> {
    let own_index = own.as_ref().map(|own| own.index);
    let others = (0..STRIPES).filter(|&other| Some(other) != own_index);
    let mut locked: Vec<_> = others.map(|other| engine.lock(other)).collect();
    for stripe in locked.iter_mut().map(|guard| &mut **guard).chain(own) {
        bounds.set(stripe.index, engine.bound(stripe, segment));
    }
    let index = bounds.least()?;
    Some((index, locked.into_iter().find(|stripe| stripe.index == index)))
}

#[inline]
fn fits<K, V>(engine: &Engine<K, V>, freed: Amount, incoming: Amount, goal: Limits) -> bool {
    let used = engine.usage.get();
    used.len - freed.len + incoming.len <= goal.max_capacity
        && used.weight - freed.weight + incoming.weight <= goal.max_weight
}

/// What becomes of a segment's oldest entry.
pub(super) enum Decision {
    Keep,
    Evict,
    MoveTo(Segment),
}

impl<K, V> Engine<K, V> {
    /// The tightest bound that holds for a locked stripe until the eviction lock's holder next changes it.
    #[inline]
    pub(super) fn bound(&self, stripe: &mut Stripe<K, V>, segment: Segment) -> Option<u64> {
        match stripe.entries.recency.oldest(segment) {
            Some(oldest) => {
                // It is this stripe's next victim, and nothing else is likely to touch it.
                stripe.entries.slab.prefetch(oldest.slot);
                Some(oldest.stamp)
            }
            None => (segment == Segment::Protected).then(|| self.accesses.upcoming()),
        }
    }
}
