//! One load in progress, which threads and tasks can wait for.

use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use super::sync::{Condvar, Mutex, wait_while};

pub(super) struct Flight<K, V> {
    pub key: K,
    state: Mutex<State<V>>,
    landed: Condvar,
}

struct State<V> {
    /// `Some(None)` if the load failed, panicked or was cancelled. The `Arc` lets waiters run
    /// `V::clone` outside the lock.
    outcome: Option<Option<Arc<V>>>,
    /// One for each waiting task, which replaces its own when polled again.
    wakers: Vec<Waker>,
}

impl<K, V> Flight<K, V> {
    pub fn new(key: K) -> Self {
        let state = Mutex::new(State { outcome: None, wakers: Vec::new() });
        Self { key, state, landed: Condvar::new() }
    }

    pub fn land(&self, value: Option<Arc<V>>) {
        let wakers = {
            let mut state = self.state.lock();
            state.outcome = Some(value);
            std::mem::take(&mut state.wakers)
        };
        self.landed.notify_all();
        wakers.into_iter().for_each(Waker::wake);
    }

    pub fn wait(&self) -> Option<Arc<V>> {
        let state = wait_while(&self.landed, self.state.lock(), |state| state.outcome.is_none());
        state.outcome.clone().flatten()
    }

    pub async fn wait_async(&self) -> Option<Arc<V>> {
        let mut position: Option<usize> = None;
        poll_fn(|context| {
            let mut state = self.state.lock();
            if let Some(outcome) = &state.outcome {
                return Poll::Ready(outcome.clone());
            }
            match position {
                Some(position) => state.wakers[position].clone_from(context.waker()),
                None => {
                    position = Some(state.wakers.len());
                    state.wakers.push(context.waker().clone());
                }
            }
            Poll::Pending
        })
        .await
    }
}
