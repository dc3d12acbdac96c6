//! One single-threaded runtime for each core. A connection and all its streams stay on one, so a
//! request wakes no other thread.

use std::cell::OnceCell;
use std::io;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::sync::{Arc, OnceLock, mpsc};
use std::thread;
use std::time::Duration;

use futures_util::future::BoxFuture;
use futures_util::{StreamExt, stream};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::mpsc::{UnboundedSender, unbounded_channel};
use tokio_util::sync::{CancellationToken, DropGuard};

use crate::memory::{collect_thread, keep_own_pages, trim};

/// A guest may be blocked by the one who waits for it.
const GUEST_WAIT: Duration = Duration::from_millis(50);
/// An idle thread keeps the pages that it has freed, and nothing can ask it for them.
const IDLE_THREAD_LIFE: Duration = Duration::from_millis(10);

thread_local! {
    static FIRST: OnceCell<UnboundedSender<BoxFuture<'static, ()>>> = const { OnceCell::new() };
}

/// For any of the server's threads.
pub(crate) fn new_runtime() -> io::Result<Runtime> {
    Builder::new_current_thread().thread_keep_alive(IDLE_THREAD_LIFE).enable_all().build()
}

pub(crate) struct Workers {
    runtimes: Vec<Handle>,
    next: AtomicUsize,
    guest: OnceLock<Handle>,
    _stop: DropGuard,
}

impl Workers {
    pub fn start(count: usize) -> io::Result<Self> {
        let stop = CancellationToken::new();
        let mut workers = Self {
            runtimes: Vec::new(),
            next: AtomicUsize::new(0),
            guest: OnceLock::new(),
            _stop: stop.clone().drop_guard(),
        };
        for index in 0..count {
            let runtime = new_runtime()?;
            workers.runtimes.push(runtime.handle().clone());
            let stopped = stop.clone();
            thread::Builder::new().name(format!("warmcache-{index}")).spawn(move || {
                keep_own_pages();
                let (sender, mut received) = unbounded_channel();
                let _ = FIRST.with(|first| first.set(sender));
                let first = stream::poll_fn(|context| received.poll_recv(context));
                runtime.block_on(
                    stopped.run_until_cancelled(first.for_each_concurrent(None, |it| it)),
                );
                runtime.shutdown_background();
            })?;
        }
        Ok(workers)
    }

    /// Runs `work` on the present worker, ahead of its tasks. Those take turns in one queue, however
    /// long, but tokio polls the future that it blocks on after every few of them.
    pub fn put_first(work: BoxFuture<'static, ()>) {
        FIRST.with(|first| match first.get() {
            Some(first) => drop(first.send(work)),
            None => drop(tokio::spawn(work)),
        });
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
        let (workers, guest) = (collect(&self.runtimes), collect(self.guest.get()));
        let _ = (workers.recv(), guest.recv_timeout(GUEST_WAIT));
        trim();
    }

    /// Has one more thread's memory returned with theirs.
    pub fn add_guest(&self, runtime: Handle) {
        runtime.spawn(async { keep_own_pages() });
        let _ = self.guest.set(runtime);
    }
}

/// The channel closes once all are done.
fn collect<'a>(runtimes: impl IntoIterator<Item = &'a Handle>) -> mpsc::Receiver<()> {
    let (running, all_done) = mpsc::channel();
    for (runtime, running) in runtimes.into_iter().zip(std::iter::repeat(running)) {
        runtime.spawn(async move {
            collect_thread();
            drop(running);
        });
    }
    all_done
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn what_is_put_first_does_not_wait_for_a_long_queue() {
        let (workers, (sender, outcome)) = (Workers::start(1).unwrap(), mpsc::channel());
        workers.next().spawn(async move {
            let done = Arc::new(AtomicUsize::new(0));
            for done in std::iter::repeat_n(done.clone(), 10_000) {
                tokio::spawn(async move { done.fetch_add(1, Relaxed) });
            }
            Workers::put_first(Box::pin(async move { sender.send(done.load(Relaxed)).unwrap() }));
        });
        assert!(outcome.recv().unwrap() < 200);
    }
}
