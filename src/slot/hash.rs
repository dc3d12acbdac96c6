//! From a key to its slot.

use std::num::NonZeroU32;

/// The number of slots in a sharded tier, unless all its clients and nodes agree on another.
pub const DEFAULT_SLOTS: NonZeroU32 = NonZeroU32::new(256).unwrap();

/// A key's slot: the CRC-32 (as in zlib) of its UTF-8 bytes, modulo the number of slots.
///
/// ```
/// use warmcache::client::{DEFAULT_SLOTS, slot};
///
/// assert_eq!(slot("123456789", DEFAULT_SLOTS), 38);
/// ```
pub fn slot(key: &str, slots: NonZeroU32) -> u32 {
    crc32fast::hash(key.as_bytes()) % slots
}

/// For asking a proxy where each slot is.
#[cfg(feature = "server")]
pub(crate) fn key_in_each_slot(slots: NonZeroU32) -> Vec<String> {
    let mut found = std::collections::BTreeMap::new();
    for key in (0u64..).map(|number| number.to_string()) {
        found.insert(slot(&key, slots), key);
        if found.len() == slots.get() as usize {
            break;
        }
    }
    found.into_values().collect()
}
