//! Hashing a key once, into a stripe and a tag.

/// The model checker needs few stripes, so that its keys meet.
pub(crate) const STRIPE_BITS: u32 = if cfg!(all(test, shuttle)) { 1 } else { 6 };
pub(crate) const STRIPES: usize = 1 << STRIPE_BITS;

/// A key's hash, mixed so that a weak hasher still spreads over the stripes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(in crate::cache) fn new(hash: u64) -> Self {
        Self((hash ^ (hash >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15))
    }

    #[inline]
    pub(in crate::cache) fn stripe(self) -> usize {
        (self.0 >> (64 - STRIPE_BITS)) as usize
    }

    #[inline]
    pub(in crate::cache) fn tag(self) -> Tag {
        Tag((self.0 << STRIPE_BITS >> (64 - Tag::BITS)) as u32)
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }
}

/// The hash bits that a node keeps, so that eviction and table growth never run a user's `Hash`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag(pub u32);

impl Tag {
    pub const BITS: u32 = 30;

    /// hashbrown takes the bucket from the low bits and its control byte from the top seven.
    #[inline]
    pub fn table_hash(self) -> u64 {
        u64::from(self.0) << (64 - Self::BITS) | u64::from(self.0)
    }
}
