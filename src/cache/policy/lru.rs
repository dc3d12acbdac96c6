//! Exact LRU: one queue, whose oldest entry is the victim.

use super::evictor::{Decision, Evictor};
use crate::cache::stripe::{Access, Queue, Stripe};

pub(super) const QUEUE: Queue = Queue::DEFAULT;

#[inline]
pub(super) fn on_hit<K, V, P>(stripe: &mut Stripe<K, V, P>, Access { stamp, slot }: Access) {
    stripe.entries.recency.push(QUEUE, slot, stamp);
}

#[inline]
pub(super) fn evict_one<P>(evictor: &mut impl Evictor<P>) {
    evictor.with_oldest(QUEUE, |_| (Decision::Evict, ()));
}
