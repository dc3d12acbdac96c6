//! Putting one connection before the others: a standby's, for which all of those may be waiting.

use std::future::poll_fn;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};
use std::task::Poll;

use crate::server::process::Workers;

/// One for each connection. While it is granted, the connection may stay past the limit on those.
/// Once it has been, the connection no longer queues behind the others for its thread.
#[derive(Default)]
pub(crate) struct Favour(AtomicUsize);

pub(crate) struct Granted<'a>(&'a Favour);

impl Favour {
    pub fn grant(&self) -> Granted<'_> {
        self.0.fetch_add(1, Relaxed);
        Granted(self)
    }

    pub(super) fn is_granted(&self) -> bool {
        self.0.load(Relaxed) > 0
    }

    /// Call this on a worker.
    pub(super) async fn run(&self, connection: impl Future<Output = ()> + Send + 'static) {
        let mut connection = Box::pin(connection);
        let is_favoured = poll_fn(|context| match connection.as_mut().poll(context) {
            Poll::Pending if self.is_granted() => Poll::Ready(true),
            polled => polled.map(|()| false),
        });
        if is_favoured.await {
            Workers::put_first(connection);
        }
    }
}

impl Drop for Granted<'_> {
    fn drop(&mut self) {
        self.0.0.fetch_sub(1, Relaxed);
    }
}
