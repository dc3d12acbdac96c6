//! The callers of one client that wait for the same key. One at a time waits on the server, and the
//! rest wait here for news.

use std::collections::HashMap;
use std::sync::Arc;

use tokio::sync::{Semaphore, watch};
use tokio::time::Instant;

use super::mutex::Mutex;
use super::types::Value;

/// Why a loader failed.
pub(super) type Cause = Arc<dyn std::error::Error + Send + Sync>;

#[derive(Clone)]
pub(super) enum News {
    /// Ask the server again. The reply that one waiter got could be older than another's call.
    Changed,
    /// A value that the cache would not take. Its lease still stood at `valid_at`.
    Loaded {
        value: Value,
        valid_at: Instant,
    },
    Failed(Cause),
}

#[derive(Default)]
pub(super) struct Waiters(Mutex<HashMap<String, Queue>>);

struct Queue {
    members: usize,
    turn: Arc<Semaphore>,
    news: watch::Sender<News>,
}

/// One caller's place. The last to leave takes its key's queue away.
pub(super) struct Waiter<'a> {
    waiters: &'a Waiters,
    key: &'a str,
    /// Its one permit is for waiting on the server.
    pub turn: Arc<Semaphore>,
    news: watch::Receiver<News>,
}

impl Waiters {
    pub fn join<'a>(&'a self, key: &'a str) -> Waiter<'a> {
        let mut queues = self.0.lock();
        let queue = queues.entry(key.into()).or_insert_with(|| Queue {
            members: 0,
            turn: Semaphore::new(1).into(),
            news: watch::Sender::new(News::Changed),
        });
        queue.members += 1;
        Waiter { waiters: self, key, turn: queue.turn.clone(), news: queue.news.subscribe() }
    }

    pub fn has_any(&self, key: &str) -> bool {
        self.0.lock().contains_key(key)
    }

    pub fn tell(&self, key: &str, news: News) {
        let sender = self.0.lock().get(key).map(|queue| queue.news.clone());
        if let Some(sender) = sender {
            sender.send_replace(news);
        }
    }
}

impl Waiter<'_> {
    /// The next news that is `wanted`.
    pub async fn hear(&mut self, wanted: impl Fn(&News) -> bool) -> News {
        while self.news.changed().await.is_ok() {
            let news = self.news.borrow_and_update().clone();
            if wanted(&news) {
                return news;
            }
        }
        News::Changed
    }
}

impl Drop for Waiter<'_> {
    fn drop(&mut self) {
        let mut queues = self.waiters.0.lock();
        if let Some(queue) = queues.get_mut(self.key) {
            queue.members -= 1;
            if queue.members == 0 {
                queues.remove(self.key);
            }
        }
    }
}
