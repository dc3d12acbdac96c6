//! The cache's locks and atomics. Under `--cfg shuttle` they are the model checker's, so that it
//! explores the real code.

#[cfg(not(all(test, shuttle)))]
pub(crate) use {
    parking_lot::{Condvar, Mutex, MutexGuard},
    std::sync::atomic::AtomicU64,
    std::thread,
};

#[cfg(all(test, shuttle))]
pub(crate) use model::*;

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

/// Takes a lock unless that means sleeping. `try_lock` would read the lock before writing it, which
/// moves its cache line between cores twice.
#[cfg(not(all(test, shuttle)))]
#[inline]
pub(crate) fn lock_without_sleeping<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
    mutex.try_lock_for(std::time::Duration::ZERO)
}

/// Unlocks in favour of a waiting thread. Work in steps would otherwise retake the lock before that
/// thread has woken, and hold it up for all the steps.
#[cfg(not(all(test, shuttle)))]
pub(crate) fn unlock_fair<T>(guard: MutexGuard<'_, T>) {
    MutexGuard::unlock_fair(guard);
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
    pub use shuttle::sync::atomic::AtomicU64;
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

        pub fn try_lock(&self) -> Option<MutexGuard<'_, T>> {
            self.0.try_lock().ok()
        }
    }

    pub fn lock_without_sleeping<T>(mutex: &Mutex<T>) -> Option<MutexGuard<'_, T>> {
        Some(mutex.lock())
    }

    pub fn unlock_fair<T>(guard: MutexGuard<'_, T>) {
        drop(guard);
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
