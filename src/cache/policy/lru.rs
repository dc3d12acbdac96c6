//! Exact LRU: one queue, whose oldest entry is the victim.

use super::evictor::{Decision, Evictor};
use crate::cache::common::AccessCounter;
use crate::cache::stripe::{Access, Queue, Slot, Stripe};

pub(super) const QUEUE: Queue = Queue::DEFAULT;

#[inline(always)]
pub(super) fn on_hit<K, V, P>(stripe: &mut Stripe<K, V, P>, slot: Slot, accesses: &AccessCounter) {
    stripe.entries.touch(QUEUE, Access { stamp: accesses.next(), slot });
}

#[inline]
pub(super) fn evict_one<P>(evictor: &mut impl Evictor<P>) {
    evictor.with_oldest(QUEUE, |_| (Decision::Evict, ()));
}
