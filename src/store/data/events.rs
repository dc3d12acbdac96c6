//! Removal events for Watch streams. Each watcher has a bounded queue; what does not fit is counted.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use arc_swap::ArcSwap;
use parking_lot::Mutex;
use tokio::sync::Notify;

use super::record::Record;
use crate::cache::RemovalCause;

const QUEUE_EVENTS: usize = 16_384;
const QUEUE_BYTES: usize = 4 << 20;

#[derive(Default)]
pub(crate) struct Watchers {
    /// Read at every removal, and replaced when a watcher comes or goes.
    all: ArcSwap<Vec<Arc<Watcher>>>,
    dropped: AtomicU64,
}

struct Watcher {
    prefix: String,
    keeps: Keeps,
    queue: Mutex<Queue>,
    ready: Notify,
}

/// What a watcher keeps of each removal.
#[derive(PartialEq)]
enum Keeps {
    Weight,
    Key,
    KeyAndValue,
}

#[derive(Default)]
struct Queue {
    events: VecDeque<Event>,
    bytes: usize,
    /// Missed since the last event that was queued.
    dropped: u64,
}

pub(crate) struct Event {
    /// `None` if there is only a count to report.
    pub removal: Option<(Record, RemovalCause)>,
    pub dropped: u64,
}

impl Watchers {
    pub fn count(&self) -> usize {
        self.all.load().len()
    }

    /// How many events slow watchers have missed.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    #[inline]
    pub fn publish(&self, record: &Record, cause: RemovalCause) {
        for watcher in self.all.load().iter() {
            if record.key().starts_with(&watcher.prefix) && !watcher.offer(record, cause) {
                self.dropped.fetch_add(1, Relaxed);
            }
        }
    }

    pub fn subscribe(self: &Arc<Self>, prefix: String, include_values: bool) -> Subscription {
        self.add(prefix, if include_values { Keeps::KeyAndValue } else { Keeps::Key })
    }

    /// A subscription with no events, whose bytes are the weight of all that is removed.
    pub fn tally(self: &Arc<Self>) -> Subscription {
        self.add(String::new(), Keeps::Weight)
    }

    fn add(self: &Arc<Self>, prefix: String, keeps: Keeps) -> Subscription {
        let watcher =
            Arc::new(Watcher { prefix, keeps, queue: Mutex::default(), ready: Notify::new() });
        self.all.rcu(|all| all.iter().chain([&watcher]).cloned().collect::<Vec<_>>());
        Subscription { watchers: self.clone(), watcher }
    }
}

impl Watcher {
    fn offer(&self, record: &Record, cause: RemovalCause) -> bool {
        let mut queue = self.queue.lock();
        let bytes = match self.keeps {
            Keeps::KeyAndValue => record.data_len(),
            Keeps::Key => record.key().len(),
            Keeps::Weight => {
                queue.bytes = queue.bytes.saturating_add(record.weight() as usize);
                return true;
            }
        };
        let full = queue.events.len() == QUEUE_EVENTS || queue.bytes + bytes > QUEUE_BYTES;
        // An empty queue takes anything, so that a large value can be watched at all.
        if full && !queue.events.is_empty() {
            queue.dropped += 1;
            return false;
        }
        // Without the value, so that the queue does not keep it in memory.
        let key_only =
            (self.keeps == Keeps::Key).then(|| Record::new(record.key(), None)).flatten();
        let removal = Some((key_only.unwrap_or_else(|| record.clone()), cause));
        let dropped = std::mem::take(&mut queue.dropped);
        queue.events.push_back(Event { removal, dropped });
        queue.bytes += bytes;
        let was_empty = queue.events.len() == 1;
        drop(queue);
        if was_empty {
            self.ready.notify_one();
        }
        true
    }

    fn take(&self) -> Option<Event> {
        let mut queue = self.queue.lock();
        let Some(event) = queue.events.pop_front() else {
            let dropped = std::mem::take(&mut queue.dropped);
            return (dropped > 0).then_some(Event { removal: None, dropped });
        };
        queue.bytes -= event.removal.as_ref().map_or(0, |(record, _)| record.data_len());
        Some(event)
    }
}

pub(crate) struct Subscription {
    watchers: Arc<Watchers>,
    watcher: Arc<Watcher>,
}

impl Subscription {
    /// What its queue holds.
    pub fn bytes(&self) -> u64 {
        let queue = self.watcher.queue.lock();
        (queue.bytes + queue.events.capacity() * size_of::<Event>()) as u64
    }

    pub async fn next(&self) -> Event {
        loop {
            match self.watcher.take() {
                Some(event) => return event,
                None => self.watcher.ready.notified().await,
            }
        }
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let is_other = |other: &&Arc<Watcher>| !Arc::ptr_eq(other, &self.watcher);
        self.watchers.all.rcu(|all| all.iter().filter(is_other).cloned().collect::<Vec<_>>());
    }
}
