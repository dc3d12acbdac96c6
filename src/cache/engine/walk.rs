//! Visiting every entry in pieces, so that no lock is held for long.

use std::collections::VecDeque;

use super::eviction_state::EvictionState;
use super::state::Engine;
use crate::cache::common::Tag;
use crate::cache::common::sync::IN_MODEL;
use crate::cache::policy::Stripe;
use crate::cache::stripe::Slot;

/// About this many slots are visited under one hold of a lock.
const PIECE: u64 = if IN_MODEL { 8 } else { 256 };

/// Visits entries in order of tag, which survives a table's rebuild, and holds off splits while it
/// lives. So an entry that stays is visited exactly once, and no key twice.
pub(super) struct Walk<'a, K, V> {
    engine: &'a Engine<K, V>,
    /// The stripes that are not done, each with the first tag that is left. They take turns.
    unfinished: VecDeque<(usize, u64)>,
    slots: Vec<Slot>,
}

impl<'a, K, V> Walk<'a, K, V> {
    /// Dropping the walk takes the eviction lock, so no lock may be held then.
    pub fn begin(engine: &'a Engine<K, V>, eviction: &mut EvictionState) -> Self {
        eviction.walks += 1;
        let unfinished = engine.stripes.indices().map(|index| (index, 0)).collect();
        Self { engine, unfinished, slots: Vec::new() }
    }

    /// Visits the next piece under its stripe's lock. `visit` also gets the first tag after the
    /// piece. Returns false once no piece is left.
    pub fn step(&mut self, visit: impl FnOnce(&mut Stripe<K, V>, &[Slot], u64)) -> bool {
        let Some((index, start)) = self.unfinished.pop_front() else { return false };
        let mut stripe = self.engine.stripes.lock(index);
        let table = &stripe.entries.table;
        let end = Tag::END.min(start + Tag::END * PIECE / table.slot_count().max(1) as u64);
        self.slots.clear();
        table.find_range(start..end, &mut self.slots);
        self.slots.iter().for_each(|&slot| (self.engine.prefetch_key)(&table[slot].key));
        visit(&mut stripe, &self.slots, end);
        self.unfinished.extend((end < Tag::END).then_some((index, end)));
        true
    }
}

impl<K, V> Drop for Walk<'_, K, V> {
    fn drop(&mut self) {
        self.engine.eviction.lock().walks -= 1;
    }
}
