//! One single-threaded runtime for each core. A connection and all its streams stay on one, so a
//! request wakes no other thread.

use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, mpsc};
use std::thread;

use tokio::runtime::{Builder, Handle};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::memory::{collect_thread, trim};

pub(crate) struct Workers {
    runtimes: Vec<Handle>,
    next: AtomicUsize,
    _stop: DropGuard,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let stop = CancellationToken::new();
        let mut workers = Self {
            runtimes: Vec::new(),
            next: AtomicUsize::new(0),
            _stop: stop.clone().drop_guard(),
        };
        for index in 0..count {
            let runtime = Builder::new_current_thread().enable_all().build()?;
            workers.runtimes.push(runtime.handle().clone());
            let stopped = stop.clone().cancelled_owned();
            thread::Builder::new().name(format!("warmcache-{index}")).spawn(move || {
                runtime.block_on(stopped);
                runtime.shutdown_background();
            })?;
        }
        Ok(workers)
    }

    pub fn count(&self) -> usize {
        self.runtimes.len()
    }

    /// Each in turn.
    pub fn next(&self) -> &Handle {
        &self.runtimes[self.next.fetch_add(1, Relaxed) % self.count()]
    }

    /// Returns freed memory to the OS. The allocator keeps a heap for each thread, and an idle
    /// thread would not notice that another has emptied its pages.
    pub async fn release_memory(self: &Arc<Self>) {
        let this = self.clone();
        let _ = tokio::task::spawn_blocking(move || this.release_memory_blocking()).await;
    }

    pub fn release_memory_blocking(&self) {
        let (running, all_done) = mpsc::channel::<()>();
        for (runtime, running) in self.runtimes.iter().zip(std::iter::repeat(running)) {
            runtime.spawn(async move {
                collect_thread();
                drop(running);
            });
        }
        let _ = all_done.recv();
        trim();
    }
}
