//! The lock of the stripes and of eviction: one atomic swap to take, and a plain store to release.
//!
//! A usual mutex releases with a second atomic operation, to learn whether anyone sleeps. That makes
//! the CPU wait for all the memory writes before it. docs/performance.md gives the gain.
//!
//! Here a waiter sets `wake_wanted` and then reads `locked`, and the holder clears `locked` and
//! then reads `wake_wanted`. Without a fence, each can miss the other's write, and a wake would be
//! lost. So the waiter spins again after its write, for longer than a write takes to become
//! visible, and its sleep has a time limit. Mutual exclusion depends on neither measure.
#![allow(unsafe_code)]

use std::cell::UnsafeCell;
use std::marker::PhantomData;
use std::mem;
use std::ops::{Deref, DerefMut};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release, SeqCst};
use std::sync::atomic::compiler_fence;
use std::time::Duration;

use super::sync::{AtomicBool, Condvar, IN_MODEL, Mutex, wait_at_most};

/// The first spins each last twice as long as the one before.
const SHORT_SPINS: u32 = if IN_MODEL { 1 } else { 5 };
/// This many spins take about as long as going to sleep and being woken.
const MAX_SPINS: u32 = if IN_MODEL { 1 } else { 36 };
/// After this many sleeps without getting the lock, a waiter has it handed over directly.
const SLEEPS_TO_STARVE: u32 = if IN_MODEL { 1 } else { 4 };
const LONGEST_SLEEP: Duration = Duration::from_millis(50);

/// `repr(C)` puts the start of the value on the cache line of the flags.
#[repr(C)]
pub(crate) struct Lock<T> {
    locked: AtomicBool,
    /// Cleared when one sleeper is woken, which sets it again for any others.
    wake_wanted: AtomicBool,
    value: UnsafeCell<T>,
    sleepers: Mutex<Sleepers>,
    woken: Condvar,
}

#[derive(Default)]
struct Sleepers {
    count: u32,
    starving: u32,
    /// Whether the lock was left locked, for the next sleeper that wakes to own.
    handed_over: bool,
}

// SAFETY: only a guard reaches the value, and there is one guard at a time. A guard is made by the swap
// that changes `locked` from false, or by the one sleeper that takes `handed_over`, which is set only
// in exchange for a guard. Release and acquire on `locked`, or the mutex of `sleepers`, order their uses.
unsafe impl<T: Send> Sync for Lock<T> {}

pub(crate) struct Guard<'a, T> {
    lock: &'a Lock<T>,
    /// Makes the guard `Sync` only if the value is.
    value: PhantomData<&'a mut T>,
}

impl<T> Lock<T> {
    pub fn new(value: T) -> Self {
        Self {
            locked: AtomicBool::new(false),
            wake_wanted: AtomicBool::new(false),
            value: UnsafeCell::new(value),
            sleepers: Mutex::default(),
            woken: Condvar::new(),
        }
    }

    #[inline(always)]
    pub fn try_lock(&self) -> Option<Guard<'_, T>> {
        (!self.locked.swap(true, Acquire)).then(|| Guard { lock: self, value: PhantomData })
    }

    #[inline(always)]
    pub fn lock(&self) -> Guard<'_, T> {
        self.lock_noting_sleep(|_| {})
    }

    /// Calls `slept` with the value if it had to sleep.
    #[inline(always)]
    pub fn lock_noting_sleep(&self, slept: fn(&mut T)) -> Guard<'_, T> {
        self.try_lock().unwrap_or_else(|| self.wait(slept))
    }

    #[cold]
    fn wait(&self, slept: fn(&mut T)) -> Guard<'_, T> {
        let mut sleeps = 0;
        let mut guard = loop {
            if let Some(guard) = self.spin(MAX_SPINS) {
                break guard;
            }
            self.wake_wanted.store(true, SeqCst);
            if let Some(guard) = self.spin(SHORT_SPINS) {
                break guard;
            }
            let mut sleepers = self.sleepers.lock();
            if self.wake_wanted.load(SeqCst) && self.locked.load(SeqCst) {
                let starving = u32::from(sleeps >= SLEEPS_TO_STARVE);
                sleepers.count += 1;
                sleepers.starving += starving;
                sleepers = wait_at_most(&self.woken, sleepers, LONGEST_SLEEP);
                sleepers.count -= 1;
                sleepers.starving -= starving;
                sleeps += 1;
                if mem::take(&mut sleepers.handed_over) {
                    break Guard { lock: self, value: PhantomData };
                }
            }
        };
        if sleeps > 0 {
            if self.sleepers.lock().count > 0 {
                self.wake_wanted.store(true, Relaxed);
            }
            slept(&mut guard);
        }
        guard
    }

    fn spin(&self, rounds: u32) -> Option<Guard<'_, T>> {
        // If another waiter has given up spinning, the holder is most likely not running.
        let is_worth_it = |&round: &u32| round < SHORT_SPINS || !self.wake_wanted.load(Relaxed);
        (0..rounds).take_while(is_worth_it).find_map(|round| {
            (0..1 << round.min(SHORT_SPINS)).for_each(|_| std::hint::spin_loop());
            if self.locked.load(Relaxed) { None } else { self.try_lock() }
        })
    }

    #[cold]
    fn wake_one(&self) {
        let mut sleepers = self.sleepers.lock();
        if sleepers.starving > 0 {
            // If another thread has taken the lock, its unlock will do the hand-over.
            let Some(guard) = self.try_lock() else { return };
            mem::forget(guard);
            sleepers.handed_over = true;
        }
        self.wake_wanted.store(false, Relaxed);
        drop(sleepers);
        self.woken.notify_one();
    }
}

impl<T> Guard<'_, T> {
    /// Unlocks in favour of a sleeping thread. Work in steps would otherwise retake the lock before
    /// that thread has woken, and hold it up for all the steps.
    pub fn hand_over(self) {
        let lock = self.lock;
        let mut sleepers = lock.sleepers.lock();
        if sleepers.count > 0 {
            mem::forget(self);
            sleepers.handed_over = true;
            lock.woken.notify_one();
        }
    }
}

impl<T> Drop for Guard<'_, T> {
    #[inline(always)]
    fn drop(&mut self) {
        self.lock.locked.store(false, Release);
        compiler_fence(SeqCst);
        if self.lock.wake_wanted.load(Relaxed) {
            self.lock.wake_one();
        }
    }
}

impl<T> Deref for Guard<'_, T> {
    type Target = T;

    #[inline(always)]
    fn deref(&self) -> &T {
        // SAFETY: this is the only guard.
        unsafe { &*self.lock.value.get() }
    }
}

impl<T> DerefMut for Guard<'_, T> {
    #[inline(always)]
    fn deref_mut(&mut self) -> &mut T {
        // SAFETY: this is the only guard, and it is borrowed mutably.
        unsafe { &mut *self.lock.value.get() }
    }
}
