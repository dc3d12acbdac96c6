//! One load in progress, which threads and tasks can wait for.

use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};

use crate::cache::common::sync::{Condvar, Mutex, wait_while};

pub(crate) struct PendingLoad<K, V> {
    pub key: K,
    state: Mutex<State<V>>,
    completed: Condvar,
}

struct State<V> {
    /// `Some(None)` if the load failed, panicked or was cancelled. The `Arc` lets waiters run
    /// `V::clone` outside the lock.
    outcome: Option<Option<Arc<V>>>,
    /// By ticket, one for each waiting task.
    wakers: BTreeMap<u64, Waker>,
    tickets: u64,
}

impl<K, V> PendingLoad<K, V> {
    pub fn new(key: K) -> Self {
        let state = Mutex::new(State { outcome: None, wakers: BTreeMap::new(), tickets: 0 });
        Self { key, state, completed: Condvar::new() }
    }

    pub fn complete(&self, value: Option<Arc<V>>) {
        let wakers = {
            let mut state = self.state.lock();
            state.outcome = Some(value);
            std::mem::take(&mut state.wakers)
        };
        self.completed.notify_all();
        wakers.into_values().for_each(Waker::wake);
    }

    pub fn wait(&self) -> Option<Arc<V>> {
        let state = wait_while(&self.completed, self.state.lock(), |state| state.outcome.is_none());
        state.outcome.clone().flatten()
    }

    pub async fn wait_async(&self) -> Option<Arc<V>> {
        let mut waiting = Waiting { state: &self.state, ticket: None };
        poll_fn(|context| {
            let waker = context.waker().clone();
            let mut state = self.state.lock();
            if let Some(outcome) = &state.outcome {
                return Poll::Ready(outcome.clone());
            }
            state.tickets += 1;
            let ticket = *waiting.ticket.get_or_insert(state.tickets);
            let _replaced = state.wakers.insert(ticket, waker);
            // Dropping a waker can drop a task, and with it another waiter.
            drop(state);
            Poll::Pending
        })
        .await
    }
}

/// Takes its waker away when dropped, so that callers who give up on a hung load leave nothing.
struct Waiting<'a, V> {
    state: &'a Mutex<State<V>>,
    ticket: Option<u64>,
}

impl<V> Drop for Waiting<'_, V> {
    fn drop(&mut self) {
        let _waker = self.ticket.and_then(|ticket| self.state.lock().wakers.remove(&ticket));
    }
}
