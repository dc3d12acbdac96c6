//! The keys that a region lost lately, remembered by tag in at most 64 KiB.

use crate::cache::common::Tag;

/// The most keys to remember. Beyond this, only a sample of the keys is followed.
const MAX_FOLLOWED: u64 = 2048;

#[derive(Default)]
pub(super) struct Ghosts {
    /// Direct-mapped: a tag, and the count of departures when it left. Sized by [`Self::take`].
    slots: Vec<(u32, u32)>,
    departures: u32,
    /// One key in two to the power of this is followed.
    sampling_bits: u32,
}

impl Ghosts {
    /// Notes that an entry left the region. `evicted` has its tag if it left the cache too.
    pub fn depart(&mut self, evicted: Option<Tag>) {
        self.departures = self.departures.wrapping_add(1);
        let departures = self.departures;
        if let Some(tag) = evicted
            && let Some(slot) = self.slot(tag)
        {
            *slot = (tag.0, departures);
        }
    }

    /// Zero unless `tag` left within the last `reach` departures. Then 1, scaled up for sampling.
    pub fn take(&mut self, tag: Tag, reach: u64) -> f64 {
        self.sampling_bits = reach.div_ceil(MAX_FOLLOWED).next_power_of_two().ilog2();
        let wanted = (4 * (reach >> self.sampling_bits)).next_power_of_two() as usize;
        if self.slots.len() < wanted {
            self.slots = vec![(0, 0); wanted];
        }
        let departures = self.departures;
        let Some(slot) = self.slot(tag).filter(|slot| slot.0 == tag.0) else { return 0.0 };
        let age = departures.wrapping_sub(std::mem::take(slot).1);
        if u64::from(age) < reach { (1u64 << self.sampling_bits) as f64 } else { 0.0 }
    }

    fn slot(&mut self, tag: Tag) -> Option<&mut (u32, u32)> {
        let index = tag.0 as usize & self.slots.len().wrapping_sub(1);
        self.slots.get_mut(index).filter(|_| tag.0.leading_zeros() >= self.sampling_bits)
    }
}
