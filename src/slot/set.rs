//! [`SlotSet`]: some of a cluster's slots.

use std::fmt;
use std::num::NonZeroU32;
use std::ops::RangeInclusive;
use std::str::FromStr;
use std::sync::Arc;

use base64::Engine;
use base64::engine::general_purpose::STANDARD_NO_PAD;
use serde::{Deserialize, Serialize};

use super::hash::slot;

/// Its text lists the slots and then how many there are in all, as in `0-99,120/4096`. Two sets that
/// are combined must have the same count.
#[derive(Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
#[serde(try_from = "String", into = "String")]
pub(crate) struct SlotSet {
    count: NonZeroU32,
    len: u32,
    bits: Arc<[u64]>,
}

impl SlotSet {
    pub const MAX_COUNT: u32 = 1 << 14;

    /// Slots that are not below `count` are left out.
    pub fn new(count: NonZeroU32, slots: impl IntoIterator<Item = u32>) -> Self {
        let mut bits = vec![0; count.get().div_ceil(64) as usize];
        for slot in slots.into_iter().filter(|&slot| slot < count.get()) {
            bits[slot as usize / 64] |= 1 << (slot % 64);
        }
        Self::of_bits(count, bits.into())
    }

    fn of_bits(count: NonZeroU32, bits: Arc<[u64]>) -> Self {
        Self { count, len: bits.iter().map(|word| word.count_ones()).sum(), bits }
    }

    pub fn all(count: NonZeroU32) -> Self {
        Self::new(count, 0..count.get())
    }

    pub fn none(count: NonZeroU32) -> Self {
        Self::new(count, [])
    }

    /// How many slots there are, in it or not.
    pub fn count(&self) -> NonZeroU32 {
        self.count
    }

    pub fn len(&self) -> u32 {
        self.len
    }

    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    #[inline]
    pub fn is_all(&self) -> bool {
        self.len == self.count.get()
    }

    #[inline]
    pub fn has(&self, slot: u32) -> bool {
        self.bits.get(slot as usize / 64).is_some_and(|word| word >> (slot % 64) & 1 == 1)
    }

    #[inline]
    pub fn has_key(&self, key: &str) -> bool {
        self.is_all() || self.has(slot(key, self.count))
    }

    pub fn covers(&self, other: &Self) -> bool {
        self.is_all() || self.count == other.count && other.without(self).is_empty()
    }

    pub fn with(&self, other: &Self) -> Self {
        self.combine(other, |own, other| own | other)
    }

    pub fn without(&self, other: &Self) -> Self {
        self.combine(other, |own, other| own & !other)
    }

    pub fn within(&self, other: &Self) -> Self {
        self.combine(other, |own, other| own & other)
    }

    pub fn others(&self) -> Self {
        Self::all(self.count).without(self)
    }

    fn combine(&self, other: &Self, combine: impl Fn(u64, u64) -> u64) -> Self {
        let word = |(index, &own)| combine(own, other.bits.get(index).copied().unwrap_or(0));
        Self::of_bits(self.count, self.bits.iter().enumerate().map(word).collect())
    }

    pub fn iter(&self) -> impl DoubleEndedIterator<Item = u32> {
        let words = (0..).step_by(64).zip(&*self.bits).filter(|&(_, &word)| word != 0);
        let starts: Vec<u32> = words.map(|(start, _)| start).collect();
        starts.into_iter().flat_map(|start| start..start + 64).filter(|&slot| self.has(slot))
    }

    /// A text whose length depends only on the count: one bit for each slot in base64, `@`, and that.
    pub fn to_bitmap(&self) -> String {
        let bytes: Vec<_> = self.bits.iter().flat_map(|word| word.to_le_bytes()).collect();
        format!("{}@{}", STANDARD_NO_PAD.encode(bytes), self.count)
    }

    pub fn from_bitmap(text: &str) -> Option<Self> {
        let (bits, count) = text.split_once('@')?;
        let count = count.parse().ok().filter(|it: &NonZeroU32| it.get() <= Self::MAX_COUNT)?;
        let (bytes, all) = (STANDARD_NO_PAD.decode(bits).ok()?, Self::all(count));
        let (words, []) = bytes.as_chunks() else { return None };
        let given =
            Self::of_bits(count, words.iter().map(|&word| u64::from_le_bytes(word)).collect());
        (all.within(&given) == given).then_some(given)
    }

    pub fn ranges(&self) -> Vec<RangeInclusive<u32>> {
        let mut ranges: Vec<RangeInclusive<u32>> = Vec::new();
        for slot in self.iter() {
            match ranges.last_mut() {
                Some(last) if last.end() + 1 == slot => *last = *last.start()..=slot,
                _ => ranges.push(slot..=slot),
            }
        }
        ranges
    }
}

impl fmt::Display for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (index, range) in self.ranges().into_iter().enumerate() {
            let (comma, (first, last)) = (if index > 0 { "," } else { "" }, range.into_inner());
            write!(out, "{comma}{first}")?;
            if last > first {
                write!(out, "-{last}")?;
            }
        }
        write!(out, "/{}", self.count)
    }
}

impl fmt::Debug for SlotSet {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, out)
    }
}

impl FromStr for SlotSet {
    type Err = String;

    /// The ranges must ascend, so no text costs more than one pass over the slots.
    fn from_str(text: &str) -> Result<Self, String> {
        let parse = || {
            let (ranges, count) = text.split_once('/')?;
            let count = count.parse().ok().filter(|it: &NonZeroU32| it.get() <= Self::MAX_COUNT)?;
            let mut slots: Vec<u32> = Vec::new();
            for range in ranges.split(',').filter(|_| !ranges.is_empty()) {
                let (first, last) = range.split_once('-').unwrap_or((range, range));
                let (first, last) = (first.parse().ok()?, last.parse().ok()?);
                (slots.last() < Some(&first) && first <= last && last < count.get())
                    .then_some(())?;
                slots.extend(first..=last);
            }
            Some(Self::new(count, slots))
        };
        parse().ok_or_else(|| format!("{text:.40} is not a list of slots, such as 0-99,120/4096"))
    }
}

impl TryFrom<String> for SlotSet {
    type Error = String;

    fn try_from(text: String) -> Result<Self, String> {
        text.parse()
    }
}

impl From<SlotSet> for String {
    fn from(set: SlotSet) -> Self {
        set.to_string()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn its_text_gives_the_same_set_back() {
        for (text, len) in [("/1", 0), ("0/1", 1), ("0-63,65,127-128,4095/4096", 68)] {
            let set: SlotSet = text.parse().unwrap();
            assert_eq!((set.to_string(), set.len()), (text.to_owned(), len));
            assert_eq!(SlotSet::from_bitmap(&set.to_bitmap()).as_ref(), Some(&set));
            assert!(set.with(&set.others()).is_all() && set.within(&set.others()).is_empty());
        }
    }

    #[test]
    fn a_text_that_no_set_has_is_refused() {
        for text in ["", "1", "/0", "4/4", "2-1/4", "1,1/4", "2,1/4", "1,/4", "0/16385", "-1/4"] {
            assert!(text.parse::<SlotSet>().is_err(), "{text}");
        }
        for text in ["", "@4", "AQ@4", "EAAAAAAAAAA@4", "AQAAAAAAAAA@65", "AQAAAAAAAAA@0"] {
            assert_eq!(SlotSet::from_bitmap(text), None, "{text}");
        }
    }
}
