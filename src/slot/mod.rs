//! Slots, by which a cluster or a proxy places keys.

mod hash;
#[cfg(feature = "server")]
mod set;

#[cfg(feature = "server")]
pub(crate) use hash::key_in_each_slot;
pub use hash::{DEFAULT_SLOTS, slot};
#[cfg(feature = "server")]
pub(crate) use set::SlotSet;
