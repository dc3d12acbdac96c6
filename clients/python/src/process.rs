//! Keeping a forked child away from its parent's connections.
//!
//! A child has copies of the parent's sockets, epoll and locks, but not of its thread. Using or even
//! dropping them would disturb the parent's connections, or wait for ever. So the child leaks them,
//! and makes its own. The locks that it shares are taken only with the GIL, so no fork finds one held.

use std::process;
use std::sync::{Mutex, MutexGuard, PoisonError};

/// A value that only the process that made it may use or drop.
pub struct ProcessLocal<T> {
    pid: u32,
    value: Option<T>,
}

impl<T> Default for ProcessLocal<T> {
    fn default() -> Self {
        Self { pid: 0, value: None }
    }
}

impl<T> ProcessLocal<T> {
    pub fn new(value: T) -> Self {
        Self { pid: process::id(), value: Some(value) }
    }

    pub fn get(&mut self) -> Option<&mut T> {
        self.value.as_mut().filter(|_| self.pid == process::id())
    }

    pub fn take(&mut self) -> Option<T> {
        self.value.take_if(|_| self.pid == process::id())
    }
}

impl<T> Drop for ProcessLocal<T> {
    fn drop(&mut self) {
        drop(self.take());
        std::mem::forget(self.value.take());
    }
}

pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
