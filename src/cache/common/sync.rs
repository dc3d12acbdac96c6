//! The cache's locks and atomics. Under `--cfg shuttle` they are the model checker's, so that it
//! explores the real code.

#[cfg(not(all(test, shuttle)))]
pub(crate) use {
    parking_lot::{Condvar, Mutex, MutexGuard},
    std::sync::atomic::{AtomicBool, AtomicU64},
    std::thread,
};

#[cfg(all(test, shuttle))]
pub(crate) use model::*;

/// Sizes are tiny in the model, so that a few entries reach every path.
pub(crate) const IN_MODEL: bool = cfg!(all(test, shuttle));

/// Keeps a value off the cache lines of its neighbours. 128, since CPUs prefetch lines in pairs.
#[derive(Default)]
#[repr(align(128))]
pub(crate) struct Padded<T>(pub T);

impl<T> std::ops::Deref for Padded<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

/// Blocks until it is notified, or the time is up. In the model, time is never up.
#[cfg(not(all(test, shuttle)))]
pub(crate) fn wait_at_most<'a, T>(
    condvar: &Condvar,
    mut guard: MutexGuard<'a, T>,
    time: std::time::Duration,
) -> MutexGuard<'a, T> {
    condvar.wait_for(&mut guard, time);
    guard
}

/// Blocks until `waiting` is false, or the deadline has passed.
#[cfg(not(all(test, shuttle)))]
pub(crate) fn wait_while<'a, T>(
    condvar: &Condvar,
    mut guard: MutexGuard<'a, T>,
    deadline: Option<std::time::Instant>,
    waiting: impl FnMut(&mut T) -> bool,
) -> MutexGuard<'a, T> {
    match deadline {
        Some(deadline) => _ = condvar.wait_while_until(&mut guard, waiting, deadline),
        None => condvar.wait_while(&mut guard, waiting),
    }
    guard
}

#[cfg(all(test, shuttle))]
mod model {
    pub use shuttle::sync::atomic::{AtomicBool, AtomicU64};
    pub use shuttle::sync::{Condvar, MutexGuard};
    pub use shuttle::thread;

    #[derive(Default)]
    pub struct Mutex<T>(shuttle::sync::Mutex<T>);

    impl<T> Mutex<T> {
        pub fn new(value: T) -> Self {
            Self(shuttle::sync::Mutex::new(value))
        }

        pub fn lock(&self) -> MutexGuard<'_, T> {
            self.0.lock().unwrap()
        }
    }

    pub fn wait_at_most<'a, T>(
        condvar: &Condvar,
        guard: MutexGuard<'a, T>,
        _: std::time::Duration,
    ) -> MutexGuard<'a, T> {
        condvar.wait(guard).unwrap()
    }

    pub fn wait_while<'a, T>(
        condvar: &Condvar,
        guard: MutexGuard<'a, T>,
        _: Option<std::time::Instant>,
        waiting: impl FnMut(&mut T) -> bool,
    ) -> MutexGuard<'a, T> {
        condvar.wait_while(guard, waiting).unwrap()
    }
}
