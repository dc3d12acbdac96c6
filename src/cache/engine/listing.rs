//! Copying the entries in MRU→LRU order while traffic goes on.

use std::collections::binary_heap::PeekMut;
use std::collections::{BinaryHeap, VecDeque};

use super::state::Engine;
use super::walk::Walk;
use crate::cache::clock::Moment;
use crate::cache::common::{Limits, STRIPE_BITS, STRIPES};
use crate::cache::policy::{Policy, PolicyHint};

/// What a listing took from one entry.
pub(crate) struct ListedEntry<T> {
    pub data: T,
    pub hint: Option<PolicyHint>,
    pub deadline: Moment,
}

/// A million of these exist during a save, so they are small: the hint shares a word with the
/// stamp, and deadlines are kept apart, for only the entries that have one.
struct Copied<T> {
    /// The stamp, above the bits of the hint.
    word: u64,
    data: T,
}

const LOOKAHEAD: u32 = 16;

/// One stripe's copies, sorted with the most recent last.
struct Run<T> {
    copies: Vec<Copied<T>>,
    /// By stamp, in the same order.
    deadlines: Vec<(u64, Moment)>,
}

impl<T> Run<T> {
    fn newest_stamp(&self) -> Option<u64> {
        self.copies.last().map(|copy| copy.word >> PolicyHint::BITS)
    }
}

/// The entries that were in the cache when the listing began and still there when it reached them,
/// most recent first. Leaving out newcomers keeps each key unique and the count within the limit.
pub(crate) struct Listing<T> {
    runs: Vec<Run<T>>,
    /// For each run that has copies left, its newest stamp above its index.
    heads: BinaryHeap<u64>,
    remaining: usize,
    has_hints: bool,
    pub limits: Limits,
    pub policy: Policy,
    pub window_share: Option<f64>,
    pub version: Version,
}

/// The contents at the start of a listing, for telling later whether they changed.
#[derive(Clone, Copy)]
pub(crate) struct Version {
    revision: u64,
    /// An entry that expires is a change, even before it is reclaimed.
    first_expiry: Moment,
}

/// Differs from an earlier one if the contents, the order or the limits changed in between.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    revision: u64,
    accesses: u64,
    limits: Limits,
}

/// `copy` runs under a stripe's lock, and leaves an entry out by returning `None`.
pub(crate) fn list<K, V, T>(
    engine: &Engine<K, V>,
    mut copy: impl FnMut(&K, &V) -> Option<T>,
) -> Listing<T> {
    // Declared before the lock, so that a panic drops users' values outside it.
    let mut runs = Vec::with_capacity(STRIPES);
    let one_at_a_time = engine.listing.lock();
    let mut version = Version { revision: engine.revision.observe(), first_expiry: Moment::NEVER };
    // With the eviction lock held nothing is added, so all stripes start from one moment.
    let eviction = engine.eviction.lock();
    let (limits, window_share) = (eviction.limits, engine.policy.window_share(&eviction.tuning));
    let begin = |index| {
        let mut stripe = engine.lock(index);
        (stripe.entries.slab.len(), Walk::begin_listing(engine, &mut stripe))
    };
    let (lens, mut walks): (Vec<_>, VecDeque<_>) = (0..STRIPES).map(begin).unzip();
    drop(eviction);
    runs.extend(
        lens.into_iter().map(|len| Run { copies: Vec::with_capacity(len), deadlines: Vec::new() }),
    );

    let mut has_hints = false;
    // A piece of each stripe in turn, so that no stripe is busy for more than one piece.
    while let Some(mut walk) = walks.pop_front() {
        let goes_on = walk.step(|stripe, slots| {
            let run = &mut runs[stripe.index];
            let mut now = None;
            for slot in slots {
                if let Some(ahead) = stripe.entries.slab.get(slot + LOOKAHEAD) {
                    (engine.prefetch_key)(&ahead.key);
                }
                let Some(node) = stripe.entries.slab.get(slot) else { continue };
                let deadline = stripe.entries.deadline(slot);
                if stripe.newcomers.as_ref().is_some_and(|set| set.contains(slot))
                    || node.is_timed() && deadline <= *now.get_or_insert_with(|| engine.clock.now())
                {
                    continue;
                }
                version.first_expiry = version.first_expiry.min(deadline);
                let Some(data) = copy(&node.key, &node.value) else { continue };
                let hint = engine.policy.hint(stripe, slot);
                has_hints |= hint.is_some();
                let stamp = stripe.entries.recency.stamp_of(slot);
                let word = stamp << PolicyHint::BITS | hint.map_or(0, PolicyHint::to_bits);
                run.copies.push(Copied { word, data });
                if deadline != Moment::NEVER {
                    run.deadlines.push((stamp, deadline));
                }
            }
        });
        walks.extend(goes_on.then_some(walk));
    }
    drop(one_at_a_time);

    for run in &mut runs {
        run.copies.sort_unstable_by_key(|copy| copy.word);
        run.deadlines.sort_unstable();
    }
    let head = |(run, index): (&Run<T>, u64)| Some(run.newest_stamp()? << STRIPE_BITS | index);
    Listing {
        heads: runs.iter().zip(0..).filter_map(head).collect(),
        remaining: runs.iter().map(|run| run.copies.len()).sum(),
        runs,
        limits,
        has_hints,
        policy: engine.policy.name(),
        window_share,
        version,
    }
}

pub(crate) fn list_entries<K: Clone, V: Clone>(engine: &Engine<K, V>) -> Listing<(K, V)> {
    list(engine, |key, value| Some((key.clone(), value.clone())))
}

pub(crate) fn changed_since<K, V>(engine: &Engine<K, V>, version: Version) -> bool {
    engine.revision.changed_since(version.revision) || engine.clock.has_passed(version.first_expiry)
}

pub(crate) fn fingerprint<K, V>(engine: &Engine<K, V>) -> Fingerprint {
    Fingerprint {
        revision: engine.revision.observe(),
        accesses: engine.accesses.upcoming(),
        limits: engine.limits(),
    }
}

impl<T> Listing<T> {
    /// As `next`, and shows `prefetch` an item that is some 64 places further on.
    #[inline]
    pub fn next_prefetching(&mut self, prefetch: impl Fn(&T)) -> Option<ListedEntry<T>> {
        let mut head = self.heads.peek_mut()?;
        let index = *head as usize % STRIPES;
        let run = &mut self.runs[index];
        let Copied { word, data } = run.copies.pop()?;
        match run.newest_stamp() {
            Some(stamp) => *head = stamp << STRIPE_BITS | index as u64,
            None => _ = PeekMut::pop(head),
        }
        self.remaining -= 1;
        if let Some(upcoming) = run.copies.last() {
            prefetch(&upcoming.data);
        }
        let deadline = run.deadlines.pop_if(|(stamp, _)| *stamp == word >> PolicyHint::BITS);
        let hint = self.has_hints.then(|| PolicyHint::from_bits(word));
        Some(ListedEntry { data, hint, deadline: deadline.map_or(Moment::NEVER, |(_, at)| at) })
    }
}

impl<T> Iterator for Listing<T> {
    type Item = ListedEntry<T>;

    #[inline]
    fn next(&mut self) -> Option<ListedEntry<T>> {
        self.next_prefetching(|_| ())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.remaining, Some(self.remaining))
    }
}

impl<T> ExactSizeIterator for Listing<T> {}
