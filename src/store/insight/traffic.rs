//! What callers ask for: how many writes, and which keys most.
//!
//! The keys come from a sample of about 500 requests a second, however many there are.

use std::cell::Cell;
use std::collections::HashMap;
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;

const SAMPLES_PER_TICK: u64 = 500;
/// Each count is multiplied by this at every tick, which halves it in ten.
const FADE: f64 = 0.933;
/// A key that has faded below this many requests is forgotten.
const FAINTEST: f64 = 0.1;
/// At either limit, the less requested half of the keys is forgotten.
const MAX_KEYS: usize = 1024;
const MAX_KEY_BYTES: usize = 256 << 10;

thread_local! {
    /// The requests that this thread passes over before its next sample.
    static TO_SKIP: Cell<u64> = const { Cell::new(0) };
}

pub(crate) struct Traffic {
    writes: AtomicU64,
    /// One request in this many is sampled.
    interval: AtomicU64,
    sample: Mutex<Sample>,
}

#[derive(Default)]
struct Sample {
    /// Estimated requests, by key and in all. Both fade.
    counts: HashMap<Box<str>, f64>,
    total: f64,
    key_bytes: usize,
    taken: u64,
    taken_in_tick: u64,
    requests_in_tick: u64,
}

pub(crate) struct HotKeys {
    /// Each with its share of the requests, the greatest first.
    pub keys: Vec<(String, f64)>,
    pub sampled_requests: u64,
}

/// Counts one batch, and touches shared memory only to sample and at its end.
pub(crate) struct Tally<'a> {
    traffic: &'a Traffic,
    writes: u64,
    to_skip: u64,
}

impl Traffic {
    pub fn new() -> Self {
        Self { writes: AtomicU64::new(0), interval: AtomicU64::new(1), sample: Mutex::default() }
    }

    #[inline]
    pub fn tally(&self) -> Tally<'_> {
        // Capped, since the interval may have shrunk since this thread drew its number.
        let to_skip = TO_SKIP.get().min(2 * (self.interval.load(Relaxed) - 1));
        Tally { traffic: self, writes: 0, to_skip }
    }

    pub fn writes(&self) -> u64 {
        self.writes.load(Relaxed)
    }

    pub fn hot_keys(&self, limit: usize) -> HotKeys {
        let sample = self.sample.lock();
        let share = |(key, count): (&str, f64)| (key.to_owned(), (count / sample.total).min(1.0));
        let keys = sample.by_count().into_iter().take(limit).map(share).collect();
        HotKeys { keys, sampled_requests: sample.taken }
    }

    /// Call this every second.
    pub fn tick(&self) {
        let mut sample = self.sample.lock();
        self.interval.store((sample.requests_in_tick / SAMPLES_PER_TICK).max(1), Relaxed);
        (sample.taken_in_tick, sample.requests_in_tick) = (0, 0);
        sample.total *= FADE;
        sample.counts.values_mut().for_each(|count| *count *= FADE);
        sample.retain(|count| count >= FAINTEST);
    }

    /// Returns how many requests to pass over.
    #[cold]
    fn sample(&self, key: &str) -> u64 {
        let mut sample = self.sample.lock();
        let mut interval = self.interval.load(Relaxed);
        sample.add(key, interval);
        // A burst, which the last tick did not foresee.
        if sample.taken_in_tick >= 2 * SAMPLES_PER_TICK && sample.taken_in_tick.is_multiple_of(64) {
            interval = (2 * interval).min(u32::MAX.into());
            self.interval.store(interval, Relaxed);
        }
        // At random, so that traffic with a period is not always caught at the same point of it.
        sample.counts.hasher().hash_one(sample.taken) % (2 * interval - 1)
    }
}

impl Sample {
    fn add(&mut self, key: &str, requests: u64) {
        (self.taken, self.taken_in_tick) = (self.taken + 1, self.taken_in_tick + 1);
        self.requests_in_tick += requests;
        self.total += requests as f64;
        if let Some(count) = self.counts.get_mut(key) {
            *count += requests as f64;
            return;
        }
        if self.counts.len() >= MAX_KEYS || self.key_bytes >= MAX_KEY_BYTES {
            let mut counts: Vec<_> = self.counts.values().copied().collect();
            let middle = counts.len() / 2;
            let median = *counts.select_nth_unstable_by(middle, f64::total_cmp).1;
            self.retain(|count| count > median);
        }
        self.counts.insert(key.into(), requests as f64);
        self.key_bytes += key.len();
    }

    fn retain(&mut self, keep: impl Fn(f64) -> bool) {
        self.counts.retain(|_, count| keep(*count));
        self.key_bytes = self.counts.keys().map(|key| key.len()).sum();
    }

    fn by_count(&self) -> Vec<(&str, f64)> {
        let mut keys: Vec<_> = self.counts.iter().map(|(key, &count)| (&**key, count)).collect();
        keys.sort_unstable_by(|a, b| b.1.total_cmp(&a.1).then(a.0.cmp(b.0)));
        keys
    }
}

impl Tally<'_> {
    #[inline]
    pub fn note(&mut self, key: &str, is_write: bool) {
        self.writes += u64::from(is_write);
        self.to_skip = self.to_skip.checked_sub(1).unwrap_or_else(|| self.traffic.sample(key));
    }
}

impl Drop for Tally<'_> {
    #[inline]
    fn drop(&mut self) {
        TO_SKIP.set(self.to_skip);
        if self.writes > 0 {
            self.traffic.writes.fetch_add(self.writes, Relaxed);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// One second in which every fourth request is for `hot`, and all the others differ.
    fn run_second(traffic: &Traffic, hot: &str, requests: u32) {
        let mut tally = traffic.tally();
        for number in 0..requests {
            let key = if number % 4 == 0 { hot.into() } else { number.to_string() };
            tally.note(&key, false);
        }
        drop(tally);
        traffic.tick();
    }

    #[test]
    fn finds_the_hot_keys_share_from_a_small_sample_and_follows_a_change() {
        let traffic = Traffic::new();
        for hot in ["first", "second"] {
            (0..60).for_each(|_| run_second(&traffic, hot, 20_000));
            let HotKeys { keys, .. } = traffic.hot_keys(2);
            assert_eq!(keys[0].0, hot);
            assert!((keys[0].1 - 0.25).abs() < 0.04 && keys[1].1 < 0.02, "{keys:?}");
        }
        assert!(traffic.hot_keys(0).sampled_requests < 120 * 600);
        (0..200).for_each(|_| traffic.tick());
        assert_eq!(traffic.hot_keys(1).keys, []);
    }

    #[test]
    fn a_sudden_burst_is_not_sampled_whole() {
        let traffic = Traffic::new();
        run_second(&traffic, "hot", 500_000);
        assert!(traffic.hot_keys(0).sampled_requests < 2000);
    }
}
