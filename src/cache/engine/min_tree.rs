//! A number for each stripe, and the least of them.

const FAN: usize = 8;
/// For a stripe that has no number.
pub(super) const NONE: u64 = u64::MAX;

/// A cache line.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Line([u64; FAN]);

impl Line {
    /// The least number and its position. It has no branch, since one would be unpredictable.
    #[inline]
    fn least(&self) -> (u64, usize) {
        let lesser =
            |a: (u64, usize), b: (u64, usize)| std::hint::select_unpredictable(b.0 < a.0, b, a);
        let pair = |at: usize| lesser((self.0[at], at), (self.0[at + 1], at + 1));
        lesser(lesser(pair(0), pair(2)), lesser(pair(4), pair(6)))
    }
}

/// Laid out as a heap: word `i` of line `n` is the least number in line `8n + i + 1`.
#[derive(Default)]
pub(super) struct MinTree {
    lines: Box<[Line]>,
    first_leaf: usize,
}

impl MinTree {
    /// The least number and its stripe, unless none has one.
    #[inline]
    pub fn least(&self) -> Option<(u64, usize)> {
        let mut line = 0;
        loop {
            let (least, position) = self.lines.get(line)?.least();
            if line >= self.first_leaf {
                return (least != NONE).then(|| (least, (line - self.first_leaf) * FAN + position));
            }
            line = line * FAN + position + 1;
        }
    }

    #[inline]
    pub fn get(&self, stripe: usize) -> u64 {
        self.lines.get(self.first_leaf + stripe / FAN).map_or(NONE, |line| line.0[stripe % FAN])
    }

    /// Returns whether that changed anything.
    #[inline]
    pub fn set(&mut self, stripe: usize, number: u64) -> bool {
        if self.get(stripe) == number {
            return false;
        }
        while self.first_leaf + stripe / FAN >= self.lines.len() {
            self.add_level();
        }
        let mut line = self.first_leaf + stripe / FAN;
        self.lines[line].0[stripe % FAN] = number;
        while line > 0 {
            let least = self.lines[line].0.into_iter().fold(NONE, u64::min);
            self.lines[(line - 1) / FAN].0[(line - 1) % FAN] = least;
            line = (line - 1) / FAN;
        }
        true
    }

    #[cold]
    fn add_level(&mut self) {
        let first_leaf = self.lines.len();
        let lines = vec![Line([NONE; FAN]); first_leaf * FAN + 1].into();
        let old = std::mem::replace(self, Self { lines, first_leaf });
        let numbers = old.lines[old.first_leaf..].iter().flat_map(|line| line.0);
        numbers.enumerate().for_each(|(stripe, number)| _ = self.set(stripe, number));
    }
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    #[test]
    fn agrees_with_a_search_while_it_grows() {
        let (mut tree, mut numbers) = (MinTree::default(), vec![NONE; 700]);
        let mut random = StdRng::seed_from_u64(1);
        assert_eq!(tree.least(), None);
        for step in 0..5000 {
            let stripe = match tree.least() {
                Some((_, least)) if random.random() => least,
                _ => random.random_range(0..=step / 8),
            };
            numbers[stripe] = if random.random_ratio(1, 5) { NONE } else { random.random() };
            tree.set(stripe, numbers[stripe]);
            let expected = numbers.iter().copied().zip(0..).min().filter(|it| it.0 != NONE);
            assert_eq!(tree.least(), expected);
        }
    }
}
