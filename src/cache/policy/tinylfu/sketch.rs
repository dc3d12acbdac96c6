//! How often keys were used lately: a doorkeeper Bloom filter before a 4-bit count-min sketch.
//!
//! Each stripe has its own, under its lock. It grows with the stripe's entries.

use crate::cache::common::Tag;
use crate::cache::stripe::PolicyState;

const MAX_COUNT: u8 = 15;
/// Keys per block. A block has sixteen counters and 32 doorkeeper bits for each.
const KEYS_PER_BLOCK: usize = 8;
const MIN_BLOCKS: usize = 4;
/// Small stripes differ a lot in size, and see many more keys than they hold. So a sketch gets four
/// times the usual room, up to this many blocks.
const ROOMY_BLOCKS: usize = 16;

fn blocks_for(entries: usize) -> usize {
    let roomy = (4 * entries).div_ceil(KEYS_PER_BLOCK).clamp(MIN_BLOCKS, ROOMY_BLOCKS);
    entries.div_ceil(KEYS_PER_BLOCK).max(roomy)
}

/// All that one key touches: two words of each row, and one of the doorkeeper.
#[derive(Clone, Copy, Default)]
struct Block {
    rows: [[u64; 2]; 4],
    doorkeeper: [u64; 4],
}

/// Where in the sketch a key is counted.
struct Probe {
    block: usize,
    bits: u64,
}

impl Probe {
    /// The word in `row`, and the counter's shift within it.
    fn counter(&self, row: usize) -> (usize, u64) {
        let bits = self.bits >> (5 * row);
        (bits as usize & 1, (bits >> 1 & 15) * 4)
    }

    /// The doorkeeper's word, and two bits of it.
    fn door(&self) -> (usize, u64) {
        let bits = self.bits >> 20;
        (bits as usize & 3, 1 << (bits >> 2 & 63) | 1 << (bits >> 8 & 63))
    }
}

#[derive(Default)]
pub(crate) struct Sketch {
    /// Empty, or a power of two long.
    blocks: Vec<Block>,
    /// How many of the cache's halvings this sketch has had.
    halvings: u64,
    /// The bits of a tag that choose the stripe. Those above them choose the block.
    stripe_bits: u32,
}

impl Sketch {
    fn probe(&self, tag: Tag) -> Probe {
        let block = (tag.0 >> self.stripe_bits) as usize & (self.blocks.len() - 1);
        Probe { block, bits: tag.spread() >> 30 }
    }

    /// An estimate from 0 to 16 that is never too low.
    pub(super) fn frequency(&self, tag: Tag) -> u8 {
        if self.blocks.is_empty() {
            return 0;
        }
        let probe = self.probe(tag);
        let (word, bits) = probe.door();
        self.count(&probe) + u8::from(self.blocks[probe.block].doorkeeper[word] & bits == bits)
    }

    fn count(&self, probe: &Probe) -> u8 {
        let rows = &self.blocks[probe.block].rows;
        let counter = |row: usize| {
            let (word, shift) = probe.counter(row);
            (rows[row][word] >> shift) as u8 & MAX_COUNT
        };
        (0..4).map(counter).fold(MAX_COUNT, u8::min)
    }

    /// Counts one use. A key's first only sets doorkeeper bits, so one-off keys use no counters.
    pub(super) fn record(&mut self, tag: Tag, entries: usize) {
        self.grow_for(entries);
        let probe = self.probe(tag);
        let (word, bits) = probe.door();
        let door = &mut self.blocks[probe.block].doorkeeper[word];
        if *door & bits == bits {
            self.raise_counters(&probe, self.count(&probe) + 1);
        } else {
            *door |= bits;
        }
    }

    /// Makes the estimate at least `frequency`.
    pub(in crate::cache::policy) fn raise_to(&mut self, tag: Tag, frequency: u8, entries: usize) {
        self.grow_for(entries);
        if frequency > 0 {
            let probe = self.probe(tag);
            let (word, bits) = probe.door();
            self.blocks[probe.block].doorkeeper[word] |= bits;
            self.raise_counters(&probe, frequency - 1);
        }
    }

    /// Leaves alone the counters that other keys have raised further, which keeps estimates tight.
    fn raise_counters(&mut self, probe: &Probe, count: u8) {
        for (row, words) in self.blocks[probe.block].rows.iter_mut().enumerate() {
            let (word, shift) = probe.counter(row);
            let current = (words[word] >> shift) as u8 & MAX_COUNT;
            words[word] += u64::from(count.min(MAX_COUNT).saturating_sub(current)) << shift;
        }
    }

    /// Doubling copies every block, so each key's estimate is kept.
    fn grow_for(&mut self, entries: usize) {
        if self.blocks.is_empty() {
            self.blocks.resize(MIN_BLOCKS, Block::default());
        }
        while self.blocks.len() < blocks_for(entries) {
            self.blocks.extend_from_within(..);
        }
    }

    /// Catches up with the cache's count of halvings.
    #[inline]
    pub(super) fn age_to(&mut self, halvings: u64) {
        if halvings > self.halvings {
            self.halve(halvings - self.halvings);
            self.halvings = halvings;
        }
    }

    fn halve(&mut self, times: u64) {
        for block in &mut self.blocks {
            block.doorkeeper = [0; 4];
            for word in block.rows.as_flattened_mut() {
                for _ in 0..times.min(4) {
                    *word = *word >> 1 & 0x7777_7777_7777_7777;
                }
            }
        }
    }
}

impl PolicyState for Sketch {
    fn shrink_for(&mut self, entries: usize) {
        while self.blocks.len() >= 2 * blocks_for(entries) {
            let upper = self.blocks.split_off(self.blocks.len() / 2);
            // OR never lowers a counter, and is off by less than a factor of two.
            for (block, other) in self.blocks.iter_mut().zip(upper) {
                let words = block.rows.as_flattened_mut().iter_mut().chain(&mut block.doorkeeper);
                let others = other.rows.as_flattened().iter().chain(&other.doorkeeper);
                words.zip(others).for_each(|(word, other)| *word |= other);
            }
            self.blocks.shrink_to_fit();
        }
    }

    /// `bit` is the lowest bit of a block's index, so each key's counters go to its own half.
    fn split_off(&mut self, bit: u32) -> Self {
        self.stripe_bits = bit.ilog2() + 1;
        let half = |first: usize| {
            // A single block serves both.
            let first = first.min(self.blocks.len().saturating_sub(1));
            self.blocks[first..].iter().step_by(2).copied().collect()
        };
        let other = Self { blocks: half(1), ..*self };
        self.blocks = half(0);
        other
    }

    fn take(&mut self) -> Self {
        Self { blocks: std::mem::take(&mut self.blocks), ..*self }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn tag(key: u32) -> Tag {
        Tag(key.wrapping_mul(0x9E37_79B1))
    }

    #[test]
    fn counts_up_to_sixteen_and_halves() {
        let mut sketch = Sketch::default();
        for uses in 1..=20 {
            sketch.record(tag(1), 1);
            assert_eq!(sketch.frequency(tag(1)), uses.min(16));
        }
        sketch.age_to(1);
        assert_eq!(sketch.frequency(tag(1)), 7);
        sketch.age_to(9);
        assert_eq!(sketch.frequency(tag(1)), 0);
    }

    #[test]
    fn growing_splitting_and_shrinking_never_lower_an_estimate() {
        let mut sketch = Sketch::default();
        for key in 0..1000 {
            sketch.raise_to(tag(key), (key % 16) as u8, key as usize);
        }
        assert_eq!(sketch.blocks.len(), 128);
        let mut other = sketch.split_off(1);
        other.shrink_for(10);
        assert_eq!((sketch.blocks.len(), other.blocks.len()), (64, 8));
        let frequency = |tag: Tag| [&sketch, &other][tag.0 as usize % 2].frequency(tag);
        assert!((0..1000).all(|key| frequency(tag(key)) >= (key % 16) as u8));
    }
}
