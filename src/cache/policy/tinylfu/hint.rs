//! What a snapshot keeps of one entry's history.

use super::segment::Segment;

/// What the policy has learned about one entry, in a form that no hash seed affects.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PolicyHint {
    pub segment: Segment,
    pub frequency: u8,
}

impl PolicyHint {
    /// For an entry saved under LRU.
    pub(super) const UNKNOWN: Self = Self { segment: Segment::Admitted, frequency: 1 };

    /// Two for the segment, above four for the frequency.
    pub const BITS: u32 = 6;

    #[inline]
    pub fn to_bits(self) -> u64 {
        (self.segment as u64) << 4 | u64::from(self.frequency.min(15))
    }

    /// Reads the lowest [`Self::BITS`].
    #[inline]
    pub fn from_bits(bits: u64) -> Self {
        Self { segment: Segment::ALL[bits as usize >> 4 & 3], frequency: bits as u8 & 15 }
    }
}

/// What a load's hints have said so far.
#[derive(Default)]
pub(crate) struct LoadedHints {
    has_admitted: bool,
    has_demoted: bool,
}

impl LoadedHints {
    /// Corrects the next entry's saved segment. Entries leave a segment oldest first. So if a newer
    /// entry had left, this one has too, even if the listing copied it before it moved.
    #[inline]
    pub(super) fn add(&mut self, segment: Segment) -> Segment {
        self.has_admitted |= segment == Segment::Admitted;
        self.has_demoted |= segment == Segment::Demoted;
        match segment {
            Segment::Window if self.has_admitted => Segment::Admitted,
            Segment::Protected if self.has_demoted => Segment::Demoted,
            segment => segment,
        }
    }
}
