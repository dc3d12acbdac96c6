//! W-TinyLFU (Einziger, Friedman and Manes) on the same stripes and stamps as LRU.
//!
//! New entries start in a window. When the window is over its share, its oldest entry duels the
//! main region's victim, and the less frequently used of the two is evicted. In the main region, a
//! hit moves an entry from probation to the protected segment, whose overflow returns to probation.

mod ghosts;
mod hint;
mod segment;
mod sketch;
mod summary;
mod tuning;

use std::sync::atomic::Ordering::Relaxed;

pub(crate) use hint::{LoadedHints, PolicyHint};
pub(crate) use segment::Segment;
pub(crate) use sketch::Sketch;
pub(crate) use summary::PolicySummary;
use tuning::Miss;
pub(crate) use tuning::Tuning;

use super::evictor::{Decision, Evictor, Oldest};
use crate::cache::common::sync::{AtomicU64, Padded};
use crate::cache::common::{AccessCounter, Amount, Tag, Usage};
use crate::cache::stripe::{Access, Queue, Slot, Stripe};

/// The most of the main region that may be protected.
const PROTECTED_SHARE: f64 = 0.8;

/// What hits update without the eviction lock.
#[derive(Default)]
pub(crate) struct TinyLfu {
    /// By queue.
    segments: Padded<[Usage; Queue::COUNT]>,
    /// How often frequencies have been halved. Each stripe's sketch catches up when next used.
    halvings: AtomicU64,
    demoted_hits: Padded<AtomicU64>,
}

/// Learning from the traffic.
impl TinyLfu {
    /// Counts a hit, and promotes the entry: within the window, or else to the protected segment.
    #[inline(never)]
    pub(super) fn on_hit<K, V>(
        &self,
        stripe: &mut Stripe<K, V, Sketch>,
        slot: Slot,
        accesses: &AccessCounter,
    ) {
        self.record_access(stripe, stripe.entries.table[slot].tag);
        let stamp = accesses.next();
        match Segment::of(stripe.entries.table[slot].queue()) {
            same @ (Segment::Window | Segment::Protected) => {
                stripe.entries.touch(same.queue(), Access { stamp, slot })
            }
            probation => {
                if probation == Segment::Demoted {
                    self.demoted_hits.fetch_add(1, Relaxed);
                }
                self.move_entry(stripe, Access { stamp, slot }, Segment::Protected.queue());
            }
        }
    }

    /// Learns from a key that is about to be inserted.
    #[inline(never)]
    pub(super) fn before_insert(
        &self,
        tuning: &mut Tuning,
        tag: Tag,
        weight: u32,
        entries: u64,
        accesses: u64,
    ) {
        if tuning.halving_is_due(accesses, entries) {
            self.halvings.fetch_add(1, Relaxed);
        }
        let probation = self.amount(Segment::Admitted).len + self.amount(Segment::Demoted).len;
        tuning.heaviest = tuning.heaviest.max(weight);
        tuning.climb(Miss {
            tag,
            entries,
            demoted_hits: self.demoted_hits.load(Relaxed),
            probation_share: probation as f64 / entries.max(1) as f64,
        });
    }

    pub(super) fn after_insert<K, V>(
        &self,
        stripe: &mut Stripe<K, V, Sketch>,
        tag: Tag,
        weight: u32,
    ) {
        self.recount(Segment::Window.queue(), Amount::default(), Amount::entry(weight));
        self.record_access(stripe, tag);
    }

    #[inline]
    pub(super) fn recount(&self, queue: Queue, old: Amount, new: Amount) {
        self.segments[queue.index()].exchange(old, new);
    }

    #[inline]
    pub(super) fn move_entry<K, V>(
        &self,
        stripe: &mut Stripe<K, V, Sketch>,
        access: Access,
        to: Queue,
    ) {
        let (from, amount) = stripe.entries.move_to(access, to);
        self.recount(from, amount, Amount::default());
        self.recount(to, Amount::default(), amount);
    }

    pub(super) fn hint<K, V>(&self, stripe: &mut Stripe<K, V, Sketch>, slot: Slot) -> PolicyHint {
        PolicyHint {
            segment: Segment::of(stripe.entries.table[slot].queue()),
            frequency: self.frequency(&mut stripe.policy, stripe.entries.table[slot].tag),
        }
    }

    #[inline]
    pub(super) fn load_entry(
        &self,
        saved: &mut LoadedHints,
        hint: Option<PolicyHint>,
        weight: u32,
    ) -> (Queue, Option<u8>) {
        let PolicyHint { segment, frequency } = hint.unwrap_or(PolicyHint::UNKNOWN);
        let segment = saved.add(segment);
        self.recount(segment.queue(), Amount::default(), Amount::entry(weight));
        (segment.queue(), Some(frequency))
    }

    fn record_access<K, V>(&self, stripe: &mut Stripe<K, V, Sketch>, tag: Tag) {
        stripe.policy.age_to(self.halvings.load(Relaxed));
        stripe.policy.record(tag, stripe.entries.len());
    }

    #[inline]
    fn frequency(&self, sketch: &mut Sketch, tag: Tag) -> u8 {
        sketch.age_to(self.halvings.load(Relaxed));
        sketch.frequency(tag)
    }

    #[inline]
    fn amount(&self, segment: Segment) -> Amount {
        self.segments[segment.queue().index()].get()
    }
}

/// Keeping a copy of a cache in step with the original.
impl TinyLfu {
    pub(super) fn summarize(&self, tuning: &Tuning) -> PolicySummary {
        PolicySummary {
            window_share: tuning.window_share(),
            window_len: self.amount(Segment::Window).len,
            protected_len: self.amount(Segment::Protected).len,
        }
    }

    /// Puts an entry where its last use did. [`Self::follow`] then moves those that left since.
    pub(super) fn follow_entry<K, V>(
        &self,
        stripe: &mut Stripe<K, V, Sketch>,
        access: Access,
        hint: Option<PolicyHint>,
    ) {
        let PolicyHint { segment, frequency } = hint.unwrap_or(PolicyHint::UNKNOWN);
        let node = &stripe.entries.table[access.slot];
        self.recount(Segment::Window.queue(), Amount::default(), Amount::entry(node.weight));
        stripe.policy.raise_to(node.tag, frequency, stripe.entries.len());
        if matches!(segment, Segment::Protected | Segment::Demoted) {
            self.move_entry(stripe, access, Segment::Protected.queue());
        }
    }

    /// For a cache that is in use. As on a hit, an entry that joins the protected segment is its newest.
    pub(super) fn adopt_history<K, V>(
        &self,
        stripe: &mut Stripe<K, V, Sketch>,
        slot: Slot,
        PolicyHint { segment, frequency }: PolicyHint,
        accesses: &AccessCounter,
    ) {
        let node = &stripe.entries.table[slot];
        let (tag, is_protected) = (node.tag, Segment::of(node.queue()) == Segment::Protected);
        stripe.policy.age_to(self.halvings.load(Relaxed));
        stripe.policy.raise_to(tag, frequency, stripe.entries.len());
        if segment == Segment::Protected && !is_protected {
            self.move_entry(stripe, Access { stamp: accesses.next(), slot }, segment.queue());
        }
    }

    pub(super) fn follow(
        &self,
        evictor: &mut impl Evictor<Sketch>,
        tuning: &mut Tuning,
        summary: &PolicySummary,
    ) {
        tuning.set_window_share(summary.window_share);
        for (from, len, to) in [
            (Segment::Window, summary.window_len, Segment::Admitted),
            (Segment::Protected, summary.protected_len, Segment::Demoted),
        ] {
            for _ in len..self.amount(from).len {
                evictor.with_oldest(from.queue(), |_| (Decision::MoveTo(to.queue()), ()));
            }
        }
    }
}

/// Choosing victims.
impl TinyLfu {
    #[inline(never)]
    pub(super) fn evict_one(&self, evictor: &mut impl Evictor<Sketch>, tuning: &mut Tuning) {
        let window = Segment::Window.queue();
        let Some((victim_segment, victim_frequency)) = self.main_victim(evictor) else {
            evictor.with_oldest(window, |_| (Decision::Evict, ()));
            return;
        };
        if self.window_overflows(evictor, tuning) {
            let duel = evictor.with_oldest(window, |Oldest { tag, state, .. }| {
                if wins_duel(self.frequency(state, tag), victim_frequency) {
                    (Decision::MoveTo(Segment::Admitted.queue()), None)
                } else {
                    (Decision::Evict, Some(tag))
                }
            });
            if let Some(loser) = duel {
                tuning.left_window.depart(loser);
                if loser.is_some() {
                    return;
                }
            }
        }
        let victim = evictor.with_oldest(victim_segment.queue(), |it| (Decision::Evict, it.tag));
        tuning.left_main.depart(victim);
    }

    /// The segment whose oldest entry the main region would give up, and that entry's frequency.
    fn main_victim(&self, evictor: &mut impl Evictor<Sketch>) -> Option<(Segment, u8)> {
        let mut oldest = |segment: Segment| {
            evictor.with_oldest(segment.queue(), |Oldest { stamp, tag, state }| {
                (Decision::Keep, (segment, self.frequency(state, tag), stamp))
            })
        };
        let probation = [oldest(Segment::Admitted), oldest(Segment::Demoted)].into_iter().flatten();
        let weakest = probation.min_by_key(|&(_, frequency, stamp)| (frequency, stamp));
        // Check the count first: the engine would lock every stripe to find this queue empty.
        let any_protected = self.amount(Segment::Protected).len > 0;
        let protected = || any_protected.then(|| oldest(Segment::Protected)).flatten();
        let (segment, frequency, _) = weakest.or_else(protected)?;
        Some((segment, frequency))
    }

    /// Moves the segments towards their shares.
    #[inline(never)]
    pub(super) fn rebalance(
        &self,
        evictor: &mut impl Evictor<Sketch>,
        tuning: &Tuning,
        limit: usize,
    ) {
        for _ in 0..limit {
            let (from, to) = if self.protected_overflows(evictor, tuning) {
                (Segment::Protected, Segment::Demoted)
            } else if self.window_overflows(evictor, tuning) {
                (Segment::Window, Segment::Admitted)
            } else {
                return;
            };
            if evictor.with_oldest(from.queue(), |_| (Decision::MoveTo(to.queue()), ())).is_none() {
                return;
            }
        }
    }

    fn window_overflows(&self, evictor: &impl Evictor<Sketch>, tuning: &Tuning) -> bool {
        let shares = Shares::of(evictor, tuning);
        let held = shares.measure(self.amount(Segment::Window));
        held + shares.measure(evictor.incoming()) > shares.window
    }

    fn protected_overflows(&self, evictor: &impl Evictor<Sketch>, tuning: &Tuning) -> bool {
        let shares = Shares::of(evictor, tuning);
        shares.measure(self.amount(Segment::Protected)) > shares.protected
    }
}

/// How much the window and the protected segment may hold.
struct Shares {
    by_weight: bool,
    window: f64,
    protected: f64,
}

impl Shares {
    /// Shares are of what the cache holds, measured by whichever limit it is nearer to.
    fn of(evictor: &impl Evictor<Sketch>, tuning: &Tuning) -> Self {
        let (used, goal) = (evictor.used(), evictor.goal());
        let by_weight = u128::from(used.weight) * u128::from(goal.max_capacity)
            > u128::from(used.len) * u128::from(goal.max_weight);
        let total = if by_weight { used.weight } else { used.len } as f64;
        // A new entry always gets in. If it outweighed the window, it would evict from the main
        // region without a duel, so the window has a minimum weight.
        let floor =
            if by_weight { (2.0 * f64::from(tuning.heaviest)).min(total / 4.0) } else { 0.0 };
        let window = (tuning.window_share() * total).max(floor);
        Self { by_weight, window, protected: PROTECTED_SHARE * (total - window) }
    }

    #[inline]
    fn measure(&self, amount: Amount) -> f64 {
        (if self.by_weight { amount.weight } else { amount.len }) as f64
    }
}

/// A victim that was used more than once must be beaten by two. In a loop over many keys, the
/// candidate is always one use ahead, and its win would evict the very key that comes next.
fn wins_duel(candidate: u8, victim: u8) -> bool {
    candidate > victim + u8::from(victim >= 2)
}
