//! The client's lock. parking_lot's locks share a process-wide table, which a fork can copy while
//! it is locked. Python web servers fork after they have connected.

use std::sync::{MutexGuard, PoisonError};

#[derive(Debug, Default)]
pub(super) struct Mutex<T>(std::sync::Mutex<T>);

impl<T> Mutex<T> {
    pub fn new(value: T) -> Self {
        Self(value.into())
    }

    #[inline]
    pub fn lock(&self) -> MutexGuard<'_, T> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
