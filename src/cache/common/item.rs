//! An entry on its way into or out of the cache.

use crate::cache::clock::Moment;

#[derive(Clone, Debug)]
pub(crate) struct Item<K, V> {
    pub key: K,
    pub value: V,
    pub deadline: Moment,
}
