//! Hashing a key once, into a stripe and a tag.

use std::hash::{BuildHasher, Hasher};

/// The model checker needs few stripes, so that its keys meet.
pub(super) const STRIPE_BITS: u32 = if cfg!(all(test, shuttle)) { 1 } else { 6 };
pub(super) const STRIPES: usize = 1 << STRIPE_BITS;

/// A key's hash, mixed so that a weak hasher still spreads over the stripes.
#[derive(Clone, Copy, Debug)]
pub(crate) struct KeyHash(u64);

impl KeyHash {
    #[inline]
    pub(super) fn new(hash: u64) -> Self {
        Self((hash ^ (hash >> 32)).wrapping_mul(0x9E37_79B9_7F4A_7C15))
    }

    #[inline]
    pub(super) fn stripe(self) -> usize {
        (self.0 >> (64 - STRIPE_BITS)) as usize
    }

    #[inline]
    pub(super) fn tag(self) -> Tag {
        Tag((self.0 << STRIPE_BITS >> (64 - Tag::BITS)) as u32)
    }

    #[inline]
    pub(crate) fn bits(self) -> u64 {
        self.0
    }
}

/// The hash bits that a node keeps, so that eviction and table growth never run a user's `Hash`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Tag(pub u32);

impl Tag {
    pub const BITS: u32 = 30;

    /// hashbrown takes the bucket from the low bits and its control byte from the top seven.
    #[inline]
    pub fn table_hash(self) -> u64 {
        u64::from(self.0) << (64 - Self::BITS) | u64::from(self.0)
    }
}

/// The hasher that a cache uses unless told otherwise: fast and randomly seeded.
///
/// It is not built to withstand keys chosen by an attacker. For those, pass
/// [`std::hash::RandomState`] to [`CacheBuilder::hasher`](crate::CacheBuilder::hasher).
#[derive(Clone, Debug, Default)]
pub struct DefaultHashBuilder(foldhash::fast::RandomState);

/// Public only as the associated type of [`DefaultHashBuilder`].
pub struct DefaultHasher(foldhash::fast::FoldHasher<'static>);

impl BuildHasher for DefaultHashBuilder {
    type Hasher = DefaultHasher;

    #[inline]
    fn build_hasher(&self) -> DefaultHasher {
        DefaultHasher(self.0.build_hasher())
    }
}

macro_rules! forward {
    ($($method:ident($input:ty)),*) => {$(
        #[inline]
        fn $method(&mut self, input: $input) {
            self.0.$method(input);
        }
    )*};
}

impl Hasher for DefaultHasher {
    forward!(write(&[u8]), write_u8(u8), write_u16(u16), write_u32(u32));
    forward!(write_u64(u64), write_u128(u128), write_usize(usize));

    #[inline]
    fn finish(&self) -> u64 {
        self.0.finish()
    }
}
