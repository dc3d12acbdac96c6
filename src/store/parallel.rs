//! Doing the same to several stores at once, for work that mostly waits for the disk.

use std::thread;

use parking_lot::Mutex;

const MAX_THREADS: usize = 16;

/// Runs `work` on every item, even after an error, and returns the first error.
pub(super) fn for_each_at_once<T, E: Send>(
    items: impl ExactSizeIterator<Item = T> + Send,
    work: impl Fn(T) -> Result<(), E> + Sync,
) -> Result<(), E> {
    let helpers = items.len().clamp(1, MAX_THREADS) - 1;
    let (items, outcome) = (Mutex::new(items), Mutex::new(Ok(())));
    let run = || {
        for item in std::iter::from_fn(|| items.lock().next()) {
            if let Err(error) = work(item)
                && let first @ Ok(()) = &mut *outcome.lock()
            {
                *first = Err(error);
            }
        }
    };
    thread::scope(|scope| {
        // This thread does the share of any that cannot be started.
        (0..helpers).for_each(|_| _ = thread::Builder::new().spawn_scoped(scope, run));
        run();
    });
    outcome.into_inner()
}
