//! The earliest deadline of each stripe, and of them all.

use std::sync::atomic::Ordering::SeqCst;

use crate::cache::clock::{Clock, Moment};
use crate::cache::common::STRIPES;
use crate::cache::common::sync::AtomicU64;
use crate::cache::policy::Stripe;
use crate::cache::stripe::Slot;

/// Lower bounds on the earliest deadline, so that an evictor learns with one load that nothing has
/// expired, and reads no clock if nothing can.
pub(super) struct Deadlines {
    /// Each is written under its stripe's lock.
    by_stripe: [AtomicU64; STRIPES],
    /// Anyone may lower it; only the eviction lock's holder raises it.
    overall: AtomicU64,
}

impl Deadlines {
    pub fn new() -> Self {
        let never = || AtomicU64::new(Moment::NEVER.0);
        Self { by_stripe: std::array::from_fn(|_| never()), overall: never() }
    }

    pub fn of(&self, stripe: usize) -> Moment {
        Moment(self.by_stripe[stripe].load(SeqCst))
    }

    #[inline]
    fn lower(&self, stripe: usize, deadline: Moment) {
        if deadline != Moment::NEVER && deadline < self.of(stripe) {
            self.by_stripe[stripe].store(deadline.0, SeqCst);
            self.overall.fetch_min(deadline.0, SeqCst);
        }
    }

    /// The earliest bound, with its stripe, if it has passed. Needs the eviction lock.
    #[inline]
    pub fn due_stripe(&self, clock: &Clock) -> Option<(usize, Moment)> {
        if !clock.has_passed(Moment(self.overall.load(SeqCst))) {
            return None;
        }
        // Raised before the scan, so that a deadline set during the scan is not lost.
        self.overall.store(Moment::NEVER.0, SeqCst);
        let (earliest, stripe) = (0..STRIPES).map(|stripe| (self.of(stripe), stripe)).min()?;
        self.overall.fetch_min(earliest.0, SeqCst);
        clock.has_passed(earliest).then_some((stripe, earliest))
    }

    /// Returns the deadline that the entry had.
    #[inline]
    pub fn set<K, V>(&self, stripe: &mut Stripe<K, V>, slot: Slot, deadline: Moment) -> Moment {
        self.lower(stripe.index, deadline);
        stripe.entries.set_deadline(slot, deadline)
    }

    /// An entry of this stripe that has expired by `now`. Also tightens the stripe's bound.
    pub fn first_due<K, V>(&self, stripe: &Stripe<K, V>, now: Moment) -> Option<Slot> {
        let earliest = stripe.entries.earliest_deadline();
        let deadline = earliest.map_or(Moment::NEVER, |(deadline, _)| deadline);
        self.by_stripe[stripe.index].store(deadline.0, SeqCst);
        earliest.filter(|_| deadline <= now).map(|(_, slot)| slot)
    }
}
