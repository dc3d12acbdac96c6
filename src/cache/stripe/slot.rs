//! The numbers by which a stripe's parts refer to an entry.

/// An index into the slab.
pub(crate) type Slot = u32;

/// The most entries in one stripe, so that an index into the recency log fits in 30 bits.
pub(super) const MAX_ENTRIES: Slot = 1 << 29;

#[derive(Default)]
pub(crate) struct SlotSet(Vec<u64>);

impl SlotSet {
    pub fn insert(&mut self, slot: Slot) {
        let word = slot as usize / 64;
        if self.0.len() <= word {
            self.0.resize(word + 1, 0);
        }
        self.0[word] |= 1 << (slot % 64);
    }

    pub fn contains(&self, slot: Slot) -> bool {
        self.0.get(slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }
}
