//! Which entries a put has evicted. The cache tells its listener on the put's own thread.
//!
//! Those that a shrink or the memory limit evicts are not caught. They can be millions, and the
//! standby gets the same result by shrinking too.

use std::cell::RefCell;

use crate::store::data::record::Record;

thread_local! {
    static EVICTED: RefCell<Option<Vec<Record>>> = const { RefCell::new(None) };
}

#[inline]
pub(in crate::store::data) fn note_eviction(record: &Record) {
    EVICTED.with_borrow_mut(|evicted| evicted.iter_mut().for_each(|it| it.push(record.clone())));
}

/// Adds to `evicted` what `put` evicts.
#[inline]
pub(in crate::store::data) fn with_evictions<T>(
    evicted: &mut Vec<Record>,
    put: impl FnOnce() -> T,
) -> T {
    EVICTED.set(Some(std::mem::take(evicted)));
    let outcome = put();
    *evicted = EVICTED.take().unwrap_or_default();
    outcome
}
