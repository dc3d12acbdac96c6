//! One load in progress, which threads and tasks can wait for.

use std::any::Any;
use std::collections::BTreeMap;
use std::future::poll_fn;
use std::sync::Arc;
use std::task::{Poll, Waker};
use std::time::Instant;

use crate::cache::common::sync::{Condvar, Mutex, thread, wait_while};

/// How a load ended. The `Arc` lets waiters run `V::clone` outside the lock.
pub(crate) enum Outcome<V> {
    Loaded(Arc<V>),
    /// With an error that the waiters may share, if it is of their type.
    Failed(Arc<dyn Any + Send + Sync>),
    /// It panicked, was cancelled, or kept its error to itself.
    Abandoned,
}

impl<V> Clone for Outcome<V> {
    fn clone(&self) -> Self {
        match self {
            Self::Loaded(value) => Self::Loaded(value.clone()),
            Self::Failed(error) => Self::Failed(error.clone()),
            Self::Abandoned => Self::Abandoned,
        }
    }
}

pub(crate) struct PendingLoad<K, V> {
    pub key: K,
    began_on: thread::ThreadId,
    state: Mutex<State<V>>,
    completed: Condvar,
}

struct State<V> {
    outcome: Option<Outcome<V>>,
    /// By ticket, one for each waiting task.
    wakers: BTreeMap<u64, Waker>,
    tickets: u64,
}

impl<K, V> PendingLoad<K, V> {
    pub fn new(key: K) -> Self {
        let state = Mutex::new(State { outcome: None, wakers: BTreeMap::new(), tickets: 0 });
        Self { key, began_on: thread::current().id(), state, completed: Condvar::new() }
    }

    pub fn complete(&self, outcome: Outcome<V>) {
        let wakers = {
            let mut state = self.state.lock();
            state.outcome = Some(outcome);
            std::mem::take(&mut state.wakers)
        };
        self.completed.notify_all();
        wakers.into_values().for_each(Waker::wake);
    }

    pub fn wait(&self) -> Outcome<V> {
        let state = wait_while(&self.completed, self.state.lock(), None, |it| it.outcome.is_none());
        state.outcome.clone().unwrap_or(Outcome::Abandoned)
    }

    /// Does not wait for a load that this thread began, since that could block the load itself.
    pub fn wait_until(&self, deadline: Instant) {
        if self.began_on != thread::current().id() {
            let state = self.state.lock();
            drop(wait_while(&self.completed, state, Some(deadline), |it| it.outcome.is_none()));
        }
    }

    pub async fn wait_async(&self) -> Outcome<V> {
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
            // Unlock first: dropping the old waker can drop another waiter, which takes this lock.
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
