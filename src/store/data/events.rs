//! Removal events for Watch streams. All watchers read one queue, each from its own place. When the
//! queue's budget is spent, the oldest events are dropped, and counted for those who miss them.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;
use tokio::sync::Notify;

use super::ops::KeyFilter;
use super::record::Record;
use crate::budget::{Budget, Charge, Sharer};
use crate::cache::RemovalCause;

/// The most that an event's message takes beside its key and value.
pub(crate) const EVENT_OVERHEAD: usize = 64;

pub(crate) struct Watchers {
    /// Lets a removal skip the lock while nobody watches.
    count: AtomicUsize,
    queue: Mutex<Queue>,
    budget: Arc<Budget>,
    /// Whether a value that is larger than the whole budget is queued, by itself.
    keeps_any_value: bool,
    dropped: AtomicU64,
}

struct Queue {
    events: VecDeque<Removal>,
    /// The number of the first event. Each removal that a watcher wants gets the next number.
    first: u64,
    watchers: Vec<Watcher>,
    charge: Charge,
    /// While there are watchers.
    sharer: Option<Sharer>,
}

struct Removal {
    record: Record,
    has_value: bool,
    cause: RemovalCause,
}

struct Watcher {
    keys: KeyFilter,
    keeps: Keeps,
    /// The number of the next event to look at.
    next: u64,
    /// Missed since the last event that it took.
    missed: u64,
    /// For [`Keeps::Weight`].
    weight: u64,
    /// Also tells it from the others.
    ready: Arc<Notify>,
}

/// What a watcher wants of each removal.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
enum Keeps {
    Weight,
    Key,
    KeyAndValue,
}

pub(crate) struct Event {
    /// `None` if there is only a count to report.
    pub removal: Option<(Record, RemovalCause)>,
    pub dropped: u64,
}

impl Watchers {
    pub fn new(budget: Arc<Budget>, keeps_any_value: bool) -> Self {
        let (events, watchers, count, dropped) = Default::default();
        let queue = Mutex::new(Queue {
            events,
            first: 0,
            watchers,
            charge: budget.charge(0),
            sharer: None,
        });
        Self { count, queue, budget, keeps_any_value, dropped }
    }

    #[inline]
    pub fn count(&self) -> usize {
        self.count.load(Relaxed)
    }

    /// How many events slow watchers have missed.
    pub fn dropped(&self) -> u64 {
        self.dropped.load(Relaxed)
    }

    #[inline]
    pub fn publish(&self, record: &Record, cause: RemovalCause) {
        if self.count() > 0 {
            self.enqueue(record, cause);
        }
    }

    fn enqueue(&self, record: &Record, cause: RemovalCause) {
        let (queue, limit) = (&mut *self.queue.lock(), self.budget.share());
        let (number, mut most) = (queue.end(), Keeps::Weight);
        for watcher in &mut queue.watchers {
            watcher.weight = watcher.weight.saturating_add(record.weight().into());
            if watcher.wants(record) && watcher.keeps > most {
                most = watcher.keeps;
            }
        }
        if most == Keeps::Weight {
            return;
        }
        for watcher in queue.watchers.iter_mut().filter(|watcher| watcher.next == number) {
            if watcher.wants(record) { watcher.ready.notify_one() } else { watcher.next += 1 }
        }
        let fits = self.keeps_any_value || u64::from(record.weight()) <= limit;
        let has_value = most == Keeps::KeyAndValue && fits;
        let key_only = (!has_value).then(|| Record::new(record.key(), None)).flatten();
        let removal =
            Removal { record: key_only.unwrap_or_else(|| record.clone()), has_value, cause };
        while queue.charge.amount() + removal.size() > limit && !queue.events.is_empty() {
            self.dropped.fetch_add(queue.pop(), Relaxed);
        }
        queue.charge.resize(queue.charge.amount() + removal.size());
        queue.events.push_back(removal);
    }

    /// Its share of the budget shrinks when another cache gets watchers. Call this every second.
    pub fn tick(&self) {
        let mut queue = self.queue.lock();
        while queue.charge.amount() > self.budget.share() && queue.events.len() > 1 {
            self.dropped.fetch_add(queue.pop(), Relaxed);
        }
    }

    pub fn subscribe(self: &Arc<Self>, keys: KeyFilter, include_values: bool) -> Subscription {
        self.add(keys, if include_values { Keeps::KeyAndValue } else { Keeps::Key })
    }

    /// A subscription with no events, which only adds up the weight of all that is removed.
    pub fn tally(self: &Arc<Self>) -> Subscription {
        self.add(KeyFilter::default(), Keeps::Weight)
    }

    fn add(self: &Arc<Self>, keys: KeyFilter, keeps: Keeps) -> Subscription {
        let (mut queue, ready) = (self.queue.lock(), Arc::new(Notify::new()));
        let next = queue.end();
        queue.sharer.get_or_insert_with(|| self.budget.join());
        queue.watchers.push(Watcher {
            keys,
            keeps,
            next,
            missed: 0,
            weight: 0,
            ready: ready.clone(),
        });
        self.count.store(queue.watchers.len(), Relaxed);
        Subscription { watchers: self.clone(), ready }
    }
}

impl Removal {
    fn size(&self) -> u64 {
        self.record.weight().into()
    }
}

impl Watcher {
    fn wants(&self, record: &Record) -> bool {
        self.keeps != Keeps::Weight && self.keys.matches(record.key())
    }

    /// The events that it has still to take, each with its number and the size of its message.
    fn unread<'a>(
        &self,
        events: &'a VecDeque<Removal>,
        first: u64,
    ) -> impl Iterator<Item = (u64, &'a Removal, usize)> {
        let numbered = (self.next..).zip(events.range((self.next - first) as usize..));
        numbered.filter(|(_, removal)| self.wants(&removal.record)).map(|(number, removal)| {
            let record = &removal.record;
            let len = if self.keeps == Keeps::Key { record.key().len() } else { record.data_len() };
            (number, removal, len + EVENT_OVERHEAD)
        })
    }
}

impl Queue {
    fn end(&self) -> u64 {
        self.first + self.events.len() as u64
    }

    fn index_of(&self, subscription: &Subscription) -> usize {
        let is_it = |watcher: &Watcher| Arc::ptr_eq(&watcher.ready, &subscription.ready);
        self.watchers.iter().position(is_it).expect("a watcher stays until its subscription ends")
    }

    /// Drops the oldest event. Returns how many watchers miss it.
    fn pop(&mut self) -> u64 {
        let Some(removal) = self.events.pop_front() else { return 0 };
        let mut missed = 0;
        for watcher in self.watchers.iter_mut().filter(|watcher| watcher.next == self.first) {
            let is_missed = u64::from(watcher.wants(&removal.record));
            (watcher.next, watcher.missed) = (watcher.next + 1, watcher.missed + is_missed);
            missed += is_missed;
        }
        self.first += 1;
        self.charge.resize(self.charge.amount() - removal.size());
        missed
    }

    /// Drops the events that all have passed.
    fn trim(&mut self) {
        let wanted = self.watchers.iter().map(|watcher| watcher.next).min().unwrap_or(self.end());
        for removal in self.events.drain(..(wanted - self.first) as usize) {
            self.charge.resize(self.charge.amount() - removal.size());
        }
        self.first = wanted;
        if self.events.is_empty() {
            self.events.shrink_to(1024);
        }
    }
}

pub(crate) struct Subscription {
    watchers: Arc<Watchers>,
    ready: Arc<Notify>,
}

impl Subscription {
    /// The weight of all that has been removed since it began.
    pub fn removed_weight(&self) -> u64 {
        let queue = self.watchers.queue.lock();
        queue.watchers[queue.index_of(self)].weight
    }

    /// Waits for events. Returns the size of the next few, which stops growing at `enough`.
    pub async fn wait(&self, enough: usize) -> usize {
        loop {
            match self.unread_size(enough) {
                0 => self.ready.notified().await,
                size => return size,
            }
        }
    }

    fn unread_size(&self, enough: usize) -> usize {
        let queue = &mut *self.watchers.queue.lock();
        let (index, end) = (queue.index_of(self), queue.end());
        let watcher = &mut queue.watchers[index];
        let mut size = if watcher.missed > 0 { EVENT_OVERHEAD } else { 0 };
        for (.., len) in watcher.unread(&queue.events, queue.first) {
            size += len;
            if size >= enough {
                break;
            }
        }
        if size == 0 {
            watcher.next = end;
            queue.trim();
        }
        size
    }

    /// The next events, up to a size of `room`.
    pub fn take(&self, mut room: usize) -> Vec<Event> {
        let queue = &mut *self.watchers.queue.lock();
        let (index, mut next, mut events) = (queue.index_of(self), queue.end(), Vec::new());
        let watcher = &mut queue.watchers[index];
        let mut dropped = std::mem::take(&mut watcher.missed);
        for (number, Removal { record, has_value, cause }, len) in
            watcher.unread(&queue.events, queue.first)
        {
            let Some(left) = room.checked_sub(len) else {
                next = number;
                break;
            };
            room = left;
            if watcher.keeps == Keeps::KeyAndValue && !has_value {
                self.watchers.dropped.fetch_add(1, Relaxed);
                dropped += 1;
            } else {
                let removal = Some((record.clone(), *cause));
                events.push(Event { removal, dropped: std::mem::take(&mut dropped) });
            }
        }
        events.extend((dropped > 0).then_some(Event { removal: None, dropped }));
        watcher.next = next;
        queue.trim();
        events
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        let mut queue = self.watchers.queue.lock();
        let index = queue.index_of(self);
        queue.watchers.swap_remove(index);
        self.watchers.count.store(queue.watchers.len(), Relaxed);
        if queue.watchers.is_empty() {
            queue.sharer = None;
        }
        queue.trim();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn publish(watchers: &Watchers, keys: &str, value_len: usize) {
        for key in keys.split(' ') {
            watchers.publish(
                &Record::new(key, Some(&vec![0; value_len])).unwrap(),
                RemovalCause::Removed,
            );
        }
    }

    /// Each key, after the count of those that were dropped before it.
    fn take_all(subscription: &Subscription) -> String {
        let show = |it: &Event| {
            format!(
                "{}{}",
                "-".repeat(it.dropped as usize),
                it.removal.as_ref().map_or("", |it| it.0.key())
            )
        };
        subscription.take(usize::MAX).iter().map(show).collect::<Vec<_>>().join(" ")
    }

    #[test]
    fn watchers_share_one_copy_and_each_is_told_what_it_missed() {
        let budget = Budget::new("events", 3 * (2 + EVENT_OVERHEAD as u64));
        let watchers = Arc::new(Watchers::new(budget.clone(), false));
        let [quick, slow, only_b] =
            ["", "", "b"].map(|it| watchers.subscribe(KeyFilter::new(it.into(), None), false));
        publish(&watchers, "a1 b1 a2", 1000);
        assert_eq!((take_all(&quick), budget.used()), ("a1 b1 a2".into(), budget.limit()));
        publish(&watchers, "b2 a3", 1000);
        assert_eq!([&quick, &slow, &only_b].map(take_all), ["b2 a3", "--a2 b2 a3", "-b2"]);
        assert_eq!((budget.used(), watchers.dropped()), (0, 3));
    }

    #[test]
    fn a_value_beyond_the_budget_is_missed_only_by_those_who_want_values() {
        let budget = Budget::new("events", 1000);
        let watchers = Arc::new(Watchers::new(budget.clone(), false));
        let both = [false, true].map(|values| watchers.subscribe(KeyFilter::default(), values));
        publish(&watchers, "large", 1000);
        publish(&watchers, "small", 10);
        assert!(budget.used() < 200);
        assert_eq!(both.each_ref().map(take_all), ["large small", "-small"]);
    }
}
