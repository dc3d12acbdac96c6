//! Reuse distances: how many other keys were used since a key's last use.

use hashbrown::HashMap;

/// The most keys tracked. With the rest of this structure they take under 1 MB, and so mostly stay
/// in the CPU's cache.
pub(super) const MAX_KEYS: usize = 1 << 13;
/// Each use takes the next position. When they run out, the live ones are renumbered.
const POSITIONS: usize = 3 * MAX_KEYS;
const WORDS: usize = POSITIONS / 64;

#[derive(Default)]
pub(super) struct ReuseStack {
    position_of: HashMap<u64, u32, foldhash::fast::FixedState>,
    /// By position; stale where `live` has no bit.
    keys: Vec<u64>,
    live: Vec<u64>,
    /// A Fenwick tree over the number of bits in each word of `live`.
    sums: Vec<u32>,
    /// No position below this is live.
    oldest: usize,
}

impl ReuseStack {
    pub fn len(&self) -> usize {
        self.position_of.len()
    }

    /// Notes a use, and returns the number of other keys used since the last, if there was one.
    pub fn touch(&mut self, key: u64) -> Option<usize> {
        if self.keys.len() == POSITIONS || self.live.is_empty() {
            self.retain(|_| true);
        }
        let position = self.keys.len();
        let distance = self.position_of.insert(key, position as u32).map(|last| {
            self.flip(last as usize);
            self.len() - 1 - self.live_below(last as usize)
        });
        self.keys.push(key);
        self.flip(position);
        distance
    }

    pub fn forget_oldest(&mut self) {
        if let Some(position) = (self.oldest..self.keys.len()).find(|&at| self.is_live(at)) {
            self.position_of.remove(&self.keys[position]);
            self.flip(position);
            self.oldest = position + 1;
        }
    }

    /// Forgets the keys that `keep` rejects, and renumbers the rest in order.
    pub fn retain(&mut self, keep: impl Fn(u64) -> bool) {
        let positions = (self.oldest..self.keys.len()).filter(|&at| self.is_live(at));
        let kept: Vec<_> = positions.map(|at| self.keys[at]).filter(|&key| keep(key)).collect();
        self.position_of.clear();
        self.position_of.extend(kept.iter().copied().zip(0..));
        (self.live, self.sums, self.oldest) = (vec![0; WORDS], vec![0; WORDS + 1], 0);
        (0..kept.len()).for_each(|position| self.flip(position));
        self.keys.clear();
        self.keys.reserve_exact(POSITIONS);
        self.keys.extend(kept);
    }

    fn is_live(&self, position: usize) -> bool {
        self.live[position / 64] >> (position % 64) & 1 == 1
    }

    fn flip(&mut self, position: usize) {
        self.live[position / 64] ^= 1 << (position % 64);
        let change = if self.is_live(position) { 1 } else { -1 };
        let mut node = position / 64 + 1;
        while node <= WORDS {
            self.sums[node] = self.sums[node].wrapping_add_signed(change);
            node += node & node.wrapping_neg();
        }
    }

    fn live_below(&self, position: usize) -> usize {
        let mut count = (self.live[position / 64] & ((1 << (position % 64)) - 1)).count_ones();
        let mut node = position / 64;
        while node > 0 {
            count += self.sums[node];
            node &= node - 1;
        }
        count as usize
    }
}
