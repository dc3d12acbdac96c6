//! The default hasher.

use std::hash::{BuildHasher, Hasher};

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
