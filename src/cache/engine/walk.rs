//! Visiting every slot of a stripe in pieces, so that no lock is held for long.

use std::ops::Range;

use super::state::Engine;
use crate::cache::common::sync::unlock_fair;
use crate::cache::policy::Stripe;
use crate::cache::stripe::Slot;

/// Slots visited under one hold of the lock.
const PIECE: Slot = if cfg!(all(test, shuttle)) { 1 } else { 256 };

/// Holds off compaction while it lives, so that an entry that stays is visited exactly once.
pub(super) struct Walk<'a, K, V> {
    engine: &'a Engine<K, V>,
    index: usize,
    next: Slot,
    end: Slot,
    skips_newcomers: bool,
}

impl<'a, K, V> Walk<'a, K, V> {
    pub fn begin(engine: &'a Engine<K, V>, stripe: &mut Stripe<K, V>) -> Self {
        stripe.walkers += 1;
        let end = stripe.entries.slab.end();
        Self { engine, index: stripe.index, next: 0, end, skips_newcomers: false }
    }

    /// As [`Self::begin`], and has the stripe note its newcomers. Needs the listing lock.
    pub fn begin_listing(engine: &'a Engine<K, V>, stripe: &mut Stripe<K, V>) -> Self {
        stripe.newcomers = Some(Default::default());
        let mut walk = Self::begin(engine, stripe);
        walk.skips_newcomers = true;
        walk
    }

    /// Visits the next piece under the lock. False once there are no more.
    pub fn step(&mut self, visit: impl FnOnce(&mut Stripe<K, V>, Range<Slot>)) -> bool {
        if self.next == self.end {
            return false;
        }
        let piece = self.next..self.end.min(self.next.saturating_add(PIECE));
        self.next = piece.end;
        let mut stripe = self.engine.lock(self.index);
        visit(&mut stripe, piece);
        unlock_fair(stripe);
        true
    }
}

impl<K, V> Drop for Walk<'_, K, V> {
    fn drop(&mut self) {
        let mut stripe = self.engine.lock(self.index);
        if self.skips_newcomers {
            stripe.newcomers = None;
        }
        stripe.walkers -= 1;
        stripe.compact_if_sparse();
    }
}
