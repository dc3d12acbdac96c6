//! The final save of all the caches. None stops serving until the others have been written too.

use std::sync::Once;
use std::thread;
use std::time::Duration;

use anyhow::{Context, Result};
use parking_lot::{Condvar, Mutex};

use super::stores::Catalog;
use crate::store::error::StoreError;
use crate::store::handle::Store;

/// While it waits for the others, a cache writes a round this often.
const ROUND_INTERVAL: Duration = Duration::from_millis(250);

/// Counts the caches whose entries are still being written.
struct Unwritten(Mutex<usize>, Condvar);

impl Catalog {
    /// Saves each cache as it is after its last operation, and refuses all later ones. One that
    /// fails does not keep the others from being saved.
    pub fn stop(&self) -> Result<()> {
        let (_held, stores) = self.hold();
        let unwritten = &Unwritten(Mutex::new(stores.len()), Condvar::new());
        let stop = |store: &Store| {
            let stopped = unwritten.stop(store);
            match store.name().is_default() {
                true => Ok(stopped?),
                false => stopped.with_context(|| format!("the cache {}", store.name())),
            }
        };
        thread::scope(|scope| {
            let spawn = |store| {
                thread::Builder::new().spawn_scoped(scope, move || stop(store)).map_err(|_| store)
            };
            let threads: Vec<_> = stores[1..].iter().map(|store| spawn(&**store)).collect();
            // Those that got no thread come afterwards, so nobody must wait for them.
            threads.iter().filter(|thread| thread.is_err()).for_each(|_| unwritten.count_down());
            let first = stop(&stores[0]);
            let outcomes = threads.into_iter().map(|thread| match thread {
                Ok(thread) => thread.join().ok().context("a save panicked")?,
                Err(store) => stop(store),
            });
            outcomes.fold(first, Result::and)
        })
    }

    /// Lets another server have the directory, once nothing is being saved in it.
    pub fn release(&self) {
        // The default one is last, so that whoever gets its lock finds the others free.
        self.stores().iter().rev().for_each(|store| store.files.release());
    }
}

impl Unwritten {
    fn stop(&self, store: &Store) -> Result<(), StoreError> {
        let written = Once::new();
        let stopped = store.stop(&|| {
            written.call_once(|| self.count_down());
            let mut left = self.0.lock();
            self.1.wait_while_for(&mut left, |left| *left > 0, ROUND_INTERVAL);
            *left == 0
        });
        written.call_once(|| self.count_down());
        stopped
    }

    fn count_down(&self) {
        let mut left = self.0.lock();
        *left = left.saturating_sub(1);
        self.1.notify_all();
    }
}
