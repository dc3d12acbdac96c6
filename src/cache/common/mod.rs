//! The small private parts that the stripes, the policies and the engine all use.

mod counters;
mod expiry;
mod hash;
mod item;
mod limits;
mod lock;
mod prefetch;
pub(super) mod sync;

pub(super) use counters::{AccessCounter, Amount, Revision, Usage};
pub(crate) use expiry::Expiry;
pub(crate) use hash::KeyHash;
pub(super) use hash::Tag;
pub(crate) use item::Item;
pub(crate) use limits::{LimitChange, Limits};
pub(super) use lock::{Guard, Lock};
pub(crate) use prefetch::prefetch;
