//! W-TinyLFU (Einziger, Friedman and Manes) on the same stripes and stamps as LRU.
//!
//! New entries start in a window. When the window is over its share, its oldest entry duels the
//! main region's victim, and the less frequently used of the two is evicted. In the main region, a
//! hit moves an entry from probation to the protected segment, whose overflow returns to probation.

mod ghosts;
mod sketch;
mod tuning;

use std::sync::atomic::Ordering::Relaxed;

pub(super) use sketch::Sketch;
use tuning::Miss;
pub(super) use tuning::Tuning;

use super::Core;
use super::counters::Amount;
use super::evict::{Evictor, Fate, STEP};
use super::hash::Tag;
use super::slab::{Mark, Segment, Slot};
use super::stripe::Stripe;
use super::sync::{AtomicU64, Padded};

/// The most of the main region that may be protected.
const PROTECTED_SHARE: f64 = 0.8;

/// What the policy has learned about one entry, in a form that no hash seed affects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Standing {
    pub segment: Segment,
    pub frequency: u8,
}

impl Standing {
    /// For an entry saved under LRU.
    pub(super) const UNKNOWN: Self = Self { segment: Segment::Admitted, frequency: 1 };
}

/// What hits update without the ledger.
#[derive(Default)]
pub(super) struct TinyLfu {
    weights: Padded<[AtomicU64; 4]>,
    /// Each stripe's sketch catches up with this when it is next used.
    halvings: AtomicU64,
    demoted_hits: Padded<AtomicU64>,
}

impl TinyLfu {
    pub fn reweigh(&self, segment: Segment, old: u64, new: u64) {
        self.weights[segment as usize].fetch_add(new.wrapping_sub(old), Relaxed);
    }

    fn weight(&self, segment: Segment) -> u64 {
        self.weights[segment as usize].load(Relaxed)
    }

    pub fn frequency(&self, sketch: &mut Sketch, tag: Tag) -> u8 {
        sketch.age_to(self.halvings.load(Relaxed));
        sketch.frequency(tag)
    }
}

impl<K, V> Core<K, V> {
    /// Learns from a key that is about to be inserted.
    #[inline(never)]
    pub(super) fn record_miss(&self, tuning: &mut Tuning, tag: Tag) {
        let (used, shared) = (self.usage.get(), &self.tinylfu);
        if tuning.halving_is_due(self.accesses.upcoming(), used.len) {
            shared.halvings.fetch_add(1, Relaxed);
        }
        let probation = shared.weight(Segment::Admitted) + shared.weight(Segment::Demoted);
        tuning.climb(Miss {
            tag,
            entries: used.len,
            demoted_hits: shared.demoted_hits.load(Relaxed),
            probation_share: probation as f64 / used.weight.max(1) as f64,
        });
    }

    pub(super) fn record_access(&self, stripe: &mut Stripe<K, V>, tag: Tag) {
        stripe.sketch.age_to(self.tinylfu.halvings.load(Relaxed));
        stripe.sketch.record(tag, stripe.store.slab.len());
    }

    /// Counts a hit on an unlinked entry, and returns the segment that it now belongs to.
    #[inline(never)]
    pub(super) fn record_hit(&self, stripe: &mut Stripe<K, V>, slot: Slot) -> Segment {
        let node = &stripe.store.slab[slot];
        let (tag, segment) = (node.tag, node.mark.segment());
        self.record_access(stripe, tag);
        match segment {
            Segment::Window | Segment::Protected => return segment,
            Segment::Demoted => _ = self.tinylfu.demoted_hits.fetch_add(1, Relaxed),
            Segment::Admitted => {}
        }
        self.transfer_weight(stripe, slot, Segment::Protected);
        Segment::Protected
    }

    /// Moves an entry to another segment. It keeps its stamp, and so its place in listings.
    pub(super) fn move_to(&self, stripe: &mut Stripe<K, V>, slot: Slot, segment: Segment) {
        self.transfer_weight(stripe, slot, segment);
        let slab = &mut stripe.store.slab;
        let mark = slab[slot].mark;
        slab.unlink(slot);
        slab.link_newest(slot, Mark::new(mark.stamp(), mark.timed(), segment));
    }

    fn transfer_weight(&self, stripe: &mut Stripe<K, V>, slot: Slot, to: Segment) {
        let node = &stripe.store.slab[slot];
        let (from, weight) = (node.mark.segment(), node.weight.into());
        self.reweigh(stripe, from, weight, 0);
        self.reweigh(stripe, to, 0, weight);
    }

    fn frequency_of(&self, stripe: &mut Stripe<K, V>, slot: Slot) -> u8 {
        self.tinylfu.frequency(&mut stripe.sketch, stripe.store.slab[slot].tag)
    }
}

impl<K, V> Evictor<'_, '_, K, V> {
    /// Shares are of what the cache holds, which works whichever limit it is up against.
    fn total_weight(&self) -> f64 {
        self.core.usage.get().weight as f64
    }

    fn window_overflows(&self, incoming: Amount) -> bool {
        let window = self.core.tinylfu.weight(Segment::Window) + incoming.weight;
        window as f64 > self.ledger.tuning.window_share() * self.total_weight()
    }

    fn protected_overflows(&self) -> bool {
        let main = (1.0 - self.ledger.tuning.window_share()) * self.total_weight();
        self.core.tinylfu.weight(Segment::Protected) as f64 > PROTECTED_SHARE * main
    }

    /// Evicts one entry, if the cache has any.
    #[inline(never)]
    pub(super) fn evict_least_useful(&mut self, incoming: Amount) {
        let core = self.core;
        let Some((victim_segment, victim_frequency)) = self.main_victim() else {
            self.evict_oldest(Segment::Window);
            return;
        };
        if self.window_overflows(incoming) {
            let duel = self.with_oldest(Segment::Window, |stripe, slot| {
                if wins_duel(core.frequency_of(stripe, slot), victim_frequency) {
                    (Fate::MoveTo(Segment::Admitted), None)
                } else {
                    (Fate::Evict, Some(stripe.store.slab[slot].tag))
                }
            });
            if let Some(loser) = duel {
                self.ledger.tuning.left_window.depart(loser);
                if loser.is_some() {
                    return;
                }
            }
        }
        let evict = |stripe: &mut Stripe<K, V>, slot| (Fate::Evict, stripe.store.slab[slot].tag);
        let victim = self.with_oldest(victim_segment, evict);
        self.ledger.tuning.left_main.depart(victim);
    }

    /// The segment whose oldest entry the main region would give up, and that entry's frequency.
    fn main_victim(&mut self) -> Option<(Segment, u8)> {
        let core = self.core;
        let mut oldest = |segment| {
            self.with_oldest(segment, |stripe, slot| {
                let stamp = stripe.store.slab[slot].mark.stamp();
                (Fate::Stay, (segment, core.frequency_of(stripe, slot), stamp))
            })
        };
        let probation = [oldest(Segment::Admitted), oldest(Segment::Demoted)].into_iter().flatten();
        let weakest = probation.min_by_key(|&(_, frequency, stamp)| (frequency, stamp));
        let (segment, frequency, _) = weakest.or_else(|| oldest(Segment::Protected))?;
        Some((segment, frequency))
    }

    /// Once there is room: moves the segments towards their shares.
    #[inline(never)]
    pub(super) fn rebalance(&mut self, incoming: Amount) {
        for _ in 0..STEP {
            let (from, to) = if self.protected_overflows() {
                (Segment::Protected, Segment::Demoted)
            } else if self.window_overflows(incoming) {
                (Segment::Window, Segment::Admitted)
            } else {
                return;
            };
            if self.with_oldest(from, |_, _| (Fate::MoveTo(to), ())).is_none() {
                return;
            }
        }
    }
}

/// A victim that has been used again must be beaten by two. In a loop the candidate is always one
/// use ahead, having had its turn, and letting it win would evict the very key that comes next.
fn wins_duel(candidate: u8, victim: u8) -> bool {
    candidate > victim + u8::from(victim >= 2)
}
