//! Exact LRU: one queue, whose oldest entry is the victim.

use super::evictor::{Decision, Evictor};
use crate::cache::common::AccessCounter;
use crate::cache::stripe::{Queue, Slot, Stripe};

pub(super) const QUEUE: Queue = Queue::DEFAULT;

#[inline]
pub(super) fn on_hit<K, V, P>(stripe: &mut Stripe<K, V, P>, slot: Slot, accesses: &AccessCounter) {
    stripe.entries.recency.push(QUEUE, slot, accesses.next());
}

#[inline]
pub(super) fn evict_one<P>(evictor: &mut impl Evictor<P>) {
    evictor.with_oldest(QUEUE, |_| (Decision::Evict, ()));
}
