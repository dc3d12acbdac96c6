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

use super::Engine;
use super::common::sync::{AtomicU64, Padded};
use super::common::{Amount, Tag, Usage};
use super::evict::{Decision, Evictor, STEP};
use super::stripe::{Access, Segment, Slot, Stripe};

/// The most of the main region that may be protected.
const PROTECTED_SHARE: f64 = 0.8;

/// What the policy has learned about one entry, in a form that no hash seed affects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PolicyHint {
    pub segment: Segment,
    pub frequency: u8,
}

impl PolicyHint {
    /// For an entry saved under LRU.
    pub(super) const UNKNOWN: Self = Self { segment: Segment::Admitted, frequency: 1 };
}

/// What hits update without the eviction lock.
#[derive(Default)]
pub(super) struct TinyLfu {
    pub segments: Padded<[Usage; 4]>,
    /// Each stripe's sketch catches up with this when it is next used.
    halvings: AtomicU64,
    demoted_hits: Padded<AtomicU64>,
}

impl TinyLfu {
    fn amount(&self, segment: Segment) -> Amount {
        self.segments[segment as usize].get()
    }

    pub fn frequency(&self, sketch: &mut Sketch, tag: Tag) -> u8 {
        sketch.age_to(self.halvings.load(Relaxed));
        sketch.frequency(tag)
    }
}

impl<K, V> Engine<K, V> {
    /// Learns from a key that is about to be inserted.
    #[inline(never)]
    pub(super) fn record_miss(&self, tuning: &mut Tuning, tag: Tag, weight: u32) {
        let (used, shared) = (self.usage.get(), &self.tinylfu);
        if tuning.halving_is_due(self.accesses.upcoming(), used.len) {
            shared.halvings.fetch_add(1, Relaxed);
        }
        let probation = shared.amount(Segment::Admitted).len + shared.amount(Segment::Demoted).len;
        tuning.heaviest = tuning.heaviest.max(weight);
        tuning.climb(Miss {
            tag,
            entries: used.len,
            demoted_hits: shared.demoted_hits.load(Relaxed),
            probation_share: probation as f64 / used.len.max(1) as f64,
        });
    }

    pub(super) fn record_access(&self, stripe: &mut Stripe<K, V>, tag: Tag) {
        stripe.sketch.age_to(self.tinylfu.halvings.load(Relaxed));
        stripe.sketch.record(tag, stripe.entries.slab.len());
    }

    /// Counts a hit, and promotes the entry: within the window, or else to the protected segment.
    #[inline(never)]
    pub(super) fn record_hit(&self, stripe: &mut Stripe<K, V>, slot: Slot) {
        self.record_access(stripe, stripe.entries.slab[slot].tag());
        let used = Access { stamp: self.accesses.next(), slot };
        match stripe.entries.recency.segment_of(slot) {
            same @ (Segment::Window | Segment::Protected) => {
                stripe.entries.recency.push(same, slot, used.stamp)
            }
            probation => {
                if probation == Segment::Demoted {
                    self.tinylfu.demoted_hits.fetch_add(1, Relaxed);
                }
                self.move_to(stripe, used, Segment::Protected);
            }
        }
    }

    pub(super) fn move_to(
        &self,
        stripe: &mut Stripe<K, V>,
        Access { stamp, slot }: Access,
        to: Segment,
    ) {
        let (from, amount) = (
            stripe.entries.recency.segment_of(slot),
            Amount::entry(stripe.entries.slab[slot].weight),
        );
        self.recount(stripe, from, amount, Amount::default());
        self.recount(stripe, to, Amount::default(), amount);
        stripe.entries.recency.push(to, slot, stamp);
    }

    fn frequency_of(&self, stripe: &mut Stripe<K, V>, slot: Slot) -> u8 {
        self.tinylfu.frequency(&mut stripe.sketch, stripe.entries.slab[slot].tag())
    }
}

struct Shares {
    by_weight: bool,
    window: f64,
    protected: f64,
}

impl Shares {
    fn measure(&self, amount: Amount) -> f64 {
        (if self.by_weight { amount.weight } else { amount.len }) as f64
    }
}

impl<K, V> Evictor<'_, '_, K, V> {
    /// Shares are of what the cache holds, measured by whichever limit it is nearer to.
    fn shares(&self) -> Shares {
        let (used, tuning) = (self.engine.usage.get(), &self.eviction.tuning);
        let by_weight = u128::from(used.weight) * u128::from(self.goal.max_capacity)
            > u128::from(used.len) * u128::from(self.goal.max_weight);
        let total = if by_weight { used.weight } else { used.len } as f64;
        // A new entry always gets in. One heavier than the window would take its room from the main
        // region without a duel.
        let floor =
            if by_weight { (2.0 * f64::from(tuning.heaviest)).min(total / 4.0) } else { 0.0 };
        let window = (tuning.window_share() * total).max(floor);
        Shares { by_weight, window, protected: PROTECTED_SHARE * (total - window) }
    }

    fn window_overflows(&self) -> bool {
        let shares = self.shares();
        let held = shares.measure(self.engine.tinylfu.amount(Segment::Window));
        held + shares.measure(self.incoming) > shares.window
    }

    fn protected_overflows(&self) -> bool {
        let shares = self.shares();
        shares.measure(self.engine.tinylfu.amount(Segment::Protected)) > shares.protected
    }

    /// Evicts one entry, if the cache has any.
    #[inline(never)]
    pub(super) fn evict_least_useful(&mut self) {
        let engine = self.engine;
        let Some((victim_segment, victim_frequency)) = self.main_victim() else {
            self.evict_oldest(Segment::Window);
            return;
        };
        if self.window_overflows() {
            let duel = self.with_oldest(Segment::Window, |stripe, Access { slot, .. }| {
                if wins_duel(engine.frequency_of(stripe, slot), victim_frequency) {
                    (Decision::MoveTo(Segment::Admitted), None)
                } else {
                    (Decision::Evict, Some(stripe.entries.slab[slot].tag()))
                }
            });
            if let Some(loser) = duel {
                self.eviction.tuning.left_window.depart(loser);
                if loser.is_some() {
                    return;
                }
            }
        }
        let evict = |stripe: &mut Stripe<K, V>, Access { slot, .. }| {
            (Decision::Evict, stripe.entries.slab[slot].tag())
        };
        let victim = self.with_oldest(victim_segment, evict);
        self.eviction.tuning.left_main.depart(victim);
    }

    /// The segment whose oldest entry the main region would give up, and that entry's frequency.
    fn main_victim(&mut self) -> Option<(Segment, u8)> {
        let engine = self.engine;
        let mut oldest = |segment| {
            self.with_oldest(segment, |stripe, Access { stamp, slot }| {
                (Decision::Keep, (segment, engine.frequency_of(stripe, slot), stamp))
            })
        };
        let probation = [oldest(Segment::Admitted), oldest(Segment::Demoted)].into_iter().flatten();
        let weakest = probation.min_by_key(|&(_, frequency, stamp)| (frequency, stamp));
        // Its bounds never say that it is empty, and finding that out would lock every stripe.
        let any_protected = engine.tinylfu.amount(Segment::Protected).len > 0;
        let protected = || any_protected.then(|| oldest(Segment::Protected)).flatten();
        let (segment, frequency, _) = weakest.or_else(protected)?;
        Some((segment, frequency))
    }

    /// Once there is room: moves the segments towards their shares.
    #[inline(never)]
    pub(super) fn rebalance(&mut self) {
        for _ in 0..STEP {
            let (from, to) = if self.protected_overflows() {
                (Segment::Protected, Segment::Demoted)
            } else if self.window_overflows() {
                (Segment::Window, Segment::Admitted)
            } else {
                return;
            };
            if self.with_oldest(from, |_, _| (Decision::MoveTo(to), ())).is_none() {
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
