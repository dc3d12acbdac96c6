//! Copying the entries in MRU→LRU order while traffic goes on.

use std::ops::Range;

use super::state::Engine;
use super::walk::Walk;
use crate::cache::clock::Moment;
use crate::cache::common::{Expiry, Limits, Tag};
use crate::cache::policy::{Policy, PolicyHint};
use crate::cache::stripe::Flag;

/// What a listing took from one entry.
pub(crate) struct ListedEntry<T> {
    pub data: T,
    pub hint: Option<PolicyHint>,
    pub expiry: Expiry,
}

/// A save holds one of these for each entry, so it is small: the hint shares a word with the stamp,
/// and deadlines are in a separate list, for only the entries that have one.
struct Copied<T> {
    /// The stamp, above the bits of the hint.
    word: u64,
    data: T,
}

/// How many entries ahead of the reader to prefetch.
const LOOKAHEAD: usize = 24;

/// The times of the entries that have one, sorted by stamp with the most recent last.
#[derive(Default)]
struct Moments(Vec<(u64, Moment)>);

impl Moments {
    #[inline]
    fn add(&mut self, stamp: u64, moment: Moment) {
        if moment != Moment::NEVER {
            self.0.push((stamp, moment));
        }
    }

    #[inline]
    fn take(&mut self, stamp: u64) -> Moment {
        self.0.pop_if(|last| last.0 == stamp).map_or(Moment::NEVER, |(_, moment)| moment)
    }
}

/// The entries that were in the cache when the listing began and still there when it reached them,
/// most recent first. Leaving out newcomers keeps each key unique and the count within the limit.
pub(crate) struct Listing<T> {
    /// The most recent is last.
    copies: Vec<Copied<T>>,
    deadlines: Moments,
    idle_ends: Moments,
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

/// Two fingerprints differ if the contents, the order or the limits changed between them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Fingerprint {
    revision: u64,
    accesses: u64,
    limits: Limits,
}

/// `copy` runs under a stripe's lock, and leaves an entry out by returning `None`.
pub(crate) fn list<K, V, T>(
    engine: &Engine<K, V>,
    copy: impl FnMut(&K, &V) -> Option<T>,
) -> Listing<T> {
    list_between(engine, 0..u64::MAX, copy)
}

/// As [`list`], for the entries whose stamps are in `stamps`.
pub(crate) fn list_between<K, V, T>(
    engine: &Engine<K, V>,
    stamps: Range<u64>,
    mut copy: impl FnMut(&K, &V) -> Option<T>,
) -> Listing<T> {
    // Declared before the lock, so that a panic drops users' values outside it.
    let mut copies = Vec::new();
    let (mut deadlines, mut idle_ends) = (Moments::default(), Moments::default());
    let one_at_a_time = engine.listing.lock();
    let mut version = Version { revision: engine.revision.observe(), first_expiry: Moment::NEVER };
    // With the eviction lock held nothing is added, so all stripes start from one moment.
    let mut eviction = engine.eviction.lock();
    let (limits, window_share) = (eviction.limits, engine.policy.window_share(&eviction.tuning));
    let (len, mut walk) = (engine.usage.get().len, Walk::begin(engine, &mut eviction));
    engine.stripes.indices().for_each(|index| engine.stripes.lock(index).unlisted_from = 0);
    drop(eviction);
    let marks = Marks(engine);
    copies.reserve_exact(len as usize);

    let mut has_hints = false;
    while walk.step(|stripe, slots, end| {
        let mut now = None;
        for &slot in slots {
            let (expiry, node) = (stripe.entries.expiry(slot), &mut stripe.entries.table[slot]);
            if node.is(Flag::Newcomer) {
                node.set(Flag::Newcomer, false);
                continue;
            }
            if !stamps.contains(&node.stamp()) {
                continue;
            }
            if node.is(Flag::Timed)
                && expiry.moment() <= *now.get_or_insert_with(|| engine.clock.now())
            {
                continue;
            }
            version.first_expiry = version.first_expiry.min(expiry.moment());
            let Some(data) = copy(&node.key, &node.value) else { continue };
            let (stamp, hint) = (node.stamp(), engine.policy.hint(stripe, slot));
            has_hints |= hint.is_some();
            let word = stamp << PolicyHint::BITS | hint.map_or(0, PolicyHint::to_bits);
            copies.push(Copied { word, data });
            deadlines.add(stamp, expiry.deadline);
            idle_ends.add(stamp, expiry.idle_until);
        }
        stripe.unlisted_from = end;
    }) {}
    drop((marks, walk, one_at_a_time));

    copies.sort_unstable_by_key(|copy| copy.word);
    deadlines.0.sort_unstable_by_key(|&(stamp, _)| stamp);
    idle_ends.0.sort_unstable_by_key(|&(stamp, _)| stamp);
    Listing {
        copies,
        deadlines,
        idle_ends,
        limits,
        has_hints,
        policy: engine.policy.name(),
        window_share,
        version,
    }
}

/// On drop, clears the newcomer flags in stripes that a listing did not finish, as after a panic.
struct Marks<'a, K, V>(&'a Engine<K, V>);

impl<K, V> Drop for Marks<'_, K, V> {
    fn drop(&mut self) {
        for mut stripe in self.0.stripes.indices().map(|index| self.0.stripes.lock(index)) {
            if std::mem::replace(&mut stripe.unlisted_from, Tag::END) != Tag::END {
                let table = &mut stripe.entries.table;
                let slots: Vec<_> = table.nodes().map(|(slot, _)| slot).collect();
                slots.into_iter().for_each(|slot| table[slot].set(Flag::Newcomer, false));
            }
        }
    }
}

pub(crate) fn list_entries<K: Clone, V: Clone>(engine: &Engine<K, V>) -> Listing<(K, V)> {
    list(engine, |key, value| Some((key.clone(), value.clone())))
}

/// About how much memory a listing would take now, with `T` for each entry.
pub(crate) fn listing_size<K, V, T>(engine: &Engine<K, V>) -> u64 {
    listing_size_of::<T>(engine.usage.get().len, engine.deadlines.earliest() != Moment::NEVER)
}

pub(super) fn listing_size_of<T>(len: u64, has_deadlines: bool) -> u64 {
    let deadline = if has_deadlines { size_of::<(u64, Moment)>() } else { 0 };
    len * (size_of::<Copied<T>>() + deadline) as u64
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
    /// It then gives the least recent first.
    pub fn reversed(mut self) -> Self {
        self.copies.reverse();
        self.deadlines.0.reverse();
        self.idle_ends.0.reverse();
        self
    }

    /// Leaves out all but the most recent entries that `fit`. It is asked from the most recent on.
    pub fn keep_recent(&mut self, mut fits: impl FnMut(&T) -> bool) {
        let mut left_out =
            self.copies.iter().rposition(|copy| !fits(&copy.data)).map_or(0, |at| at + 1);
        self.retain(|_, _| left_out.checked_sub(1).map(|less| left_out = less).is_none());
    }

    /// Leaves out the entries for which `keep` returns false. It may change the others.
    pub fn retain(&mut self, mut keep: impl FnMut(&mut T, &mut Expiry) -> bool) {
        let [mut deadlines, mut idle_ends] = [&mut self.deadlines, &mut self.idle_ends]
            .map(|moments| std::mem::take(&mut moments.0).into_iter().peekable());
        self.copies.retain_mut(|Copied { word, data }| {
            let stamp = *word >> PolicyHint::BITS;
            let [deadline, idle_until] = [&mut deadlines, &mut idle_ends].map(|moments| {
                moments.next_if(|it| it.0 == stamp).map_or(Moment::NEVER, |it| it.1)
            });
            let mut expiry = Expiry { deadline, idle_until };
            let is_kept = keep(data, &mut expiry);
            if is_kept {
                self.deadlines.add(stamp, expiry.deadline);
                self.idle_ends.add(stamp, expiry.idle_until);
            }
            is_kept
        });
    }

    /// As `next`, and shows `prefetch` an item that is a little further on.
    #[inline]
    pub fn next_prefetching(&mut self, prefetch: impl Fn(&T)) -> Option<ListedEntry<T>> {
        let Copied { word, data } = self.copies.pop()?;
        if let Some(upcoming) = self.copies.get(self.copies.len().wrapping_sub(LOOKAHEAD)) {
            prefetch(&upcoming.data);
        }
        let stamp = word >> PolicyHint::BITS;
        let expiry =
            Expiry { deadline: self.deadlines.take(stamp), idle_until: self.idle_ends.take(stamp) };
        Some(ListedEntry {
            data,
            hint: self.has_hints.then(|| PolicyHint::from_bits(word)),
            expiry,
        })
    }
}

impl<T> Iterator for Listing<T> {
    type Item = ListedEntry<T>;

    #[inline]
    fn next(&mut self) -> Option<ListedEntry<T>> {
        self.next_prefetching(|_| ())
    }

    fn size_hint(&self) -> (usize, Option<usize>) {
        (self.copies.len(), Some(self.copies.len()))
    }
}

impl<T> ExactSizeIterator for Listing<T> {}
