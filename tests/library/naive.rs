//! A naive cache: a vector in MRU→LRU order.

use warmcache::RemovalCause;

pub type Event = (u16, u32, RemovalCause);

#[derive(Clone, Copy, Debug)]
pub struct Entry {
    pub key: u16,
    /// Also its weight.
    pub value: u32,
    pub deadline: Option<u64>,
    pub idle_until: Option<u64>,
}

impl Entry {
    pub fn expiry(&self) -> Option<u64> {
        self.deadline.into_iter().chain(self.idle_until).min()
    }
}

/// Time is in nanoseconds, and every TTL ends on its own, so "the first to expire" is one entry.
#[derive(Default)]
pub struct Model {
    pub entries: Vec<Entry>,
    pub capacity: usize,
    pub max_weight: u64,
    pub default_ttl: Option<u64>,
    pub idle_time: Option<u64>,
    pub now: u64,
    pub hits: u64,
    pub misses: u64,
    pub evictions: u64,
    pub expirations: u64,
    pub events: Vec<Event>,
    /// Under W-TinyLFU the model is told whom the cache evicted, and checks all the rest.
    pub told_victims: Option<Vec<u16>>,
}

impl Model {
    pub fn is_expired(&self, entry: &Entry) -> bool {
        entry.expiry().is_some_and(|expiry| expiry <= self.now)
    }

    pub fn live(&self) -> impl Iterator<Item = &Entry> {
        self.entries.iter().filter(|entry| !self.is_expired(entry))
    }

    pub fn peek(&self, key: u16) -> Option<Entry> {
        self.live().find(|entry| entry.key == key).copied()
    }

    pub fn take(&mut self, key: u16, cause: RemovalCause) -> Option<u32> {
        let entry = self.entries.remove(self.entries.iter().position(|entry| entry.key == key)?);
        let cause = if self.is_expired(&entry) { RemovalCause::Expired } else { cause };
        self.evictions += u64::from(cause == RemovalCause::Evicted);
        self.expirations += u64::from(cause == RemovalCause::Expired);
        self.events.push((key, entry.value, cause));
        (cause != RemovalCause::Expired).then_some(entry.value)
    }

    pub fn take_all(
        &mut self,
        matches: impl Fn(&Self, &Entry) -> bool,
        cause: RemovalCause,
    ) -> usize {
        let keys: Vec<_> =
            self.entries.iter().filter(|it| matches(self, it)).map(|it| it.key).collect();
        keys.iter().for_each(|&key| _ = self.take(key, cause));
        keys.len()
    }

    pub fn touch(&mut self, key: u16) -> Option<Entry> {
        self.take_all(
            |model, entry| entry.key == key && model.is_expired(entry),
            RemovalCause::Expired,
        );
        self.peek(key)
    }

    pub fn get(&mut self, key: u16) -> Option<u32> {
        let found = self.touch(key);
        *(if found.is_some() { &mut self.hits } else { &mut self.misses }) += 1;
        self.entries.retain(|entry| entry.key != key);
        self.entries.insert(0, Entry { idle_until: self.idle_until(), ..found? });
        found.map(|entry| entry.value)
    }

    pub fn weight(&self) -> u64 {
        self.entries.iter().map(|entry| u64::from(entry.value)).sum()
    }

    pub fn make_room(&mut self, entries: usize, weight: u32) {
        while self.entries.len() + entries > self.capacity
            || self.weight() + u64::from(weight) > self.max_weight
        {
            let expired =
                self.entries.iter().filter(|it| self.is_expired(it)).min_by_key(|it| it.expiry());
            let victim = match (expired, &mut self.told_victims) {
                (Some(expired), _) => expired.key,
                (None, Some(victims)) => victims.remove(0),
                (None, None) => self.entries.last().unwrap().key,
            };
            self.take(victim, RemovalCause::Evicted);
        }
    }

    pub fn fits(&self, value: u32) -> bool {
        u64::from(value) <= self.max_weight
    }

    pub fn put(&mut self, key: u16, value: u32, deadline: Option<u64>) -> Option<u32> {
        let previous = self.take(key, RemovalCause::Replaced);
        self.make_room(1, value);
        self.entries.insert(0, Entry { key, value, deadline, idle_until: self.idle_until() });
        previous
    }

    fn idle_until(&self) -> Option<u64> {
        self.idle_time.map(|idle_time| self.now + idle_time)
    }

    pub fn deadline(&self, ttl: Option<u64>) -> Option<u64> {
        ttl.or(self.default_ttl).map(|ttl| self.now + ttl)
    }
}
