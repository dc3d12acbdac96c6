//! Hashing a key once, into the tag by which the cache places it.

/// A key's hash, mixed so that a weak hasher still spreads over the stripes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(in crate::cache) fn new(hash: u64) -> Self {
        Self((hash ^ (hash >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15))
    }

    #[inline]
    pub(in crate::cache) fn tag(self) -> Tag {
        Tag((self.0 >> 32) as u32)
    }

    /// Enough of it to find its entry without the key.
    pub(crate) fn short(self) -> u32 {
        self.tag().0
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }
}

/// The hash bits that a node keeps, so that eviction and growth never run a user's `Hash`.
///
/// The low bits choose the stripe, the next eight are the fingerprint, and the high ones choose the
/// place in the stripe's table.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Tag(pub u32);

impl Tag {
    /// The most bits that choose a stripe.
    pub const STRIPE_BITS: u32 = 14;
    /// One above the highest tag.
    pub const END: u64 = 1 << 32;

    /// Never zero, which marks a free slot.
    #[inline]
    pub fn fingerprint(self) -> u8 {
        ((self.0 >> Self::STRIPE_BITS) as u8).max(1)
    }

    /// Spreads the tags of one stripe, whose low bits are alike, over all 64 bits.
    #[inline]
    pub fn spread(self) -> u64 {
        let product = u64::from(self.0).wrapping_mul(0x9E37_79B9_7F4A_7C15);
        product ^ product >> 32
    }
}
