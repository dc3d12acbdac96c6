//! What callers ask for: how many writes, which keys most, and which gets hit.
//!
//! The keys come from a sample of about 500 requests a second, however many there are.

use std::collections::{HashMap, VecDeque};
use std::hash::BuildHasher;
use std::sync::atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed};

use parking_lot::Mutex;

use super::usage::LONGEST_PREFIX;

const SAMPLES_PER_TICK: u64 = 500;
/// Each count is multiplied by this at every tick, which halves it in ten.
const FADE: f64 = 0.933;
/// A key that has faded below this many requests is forgotten.
const FAINTEST: f64 = 0.1;
/// At either limit, the less requested half of the keys is forgotten.
const MAX_KEYS: usize = 1024;
const MAX_KEY_BYTES: usize = 256 << 10;
/// The latest sampled gets are kept, up to this many bytes and for this many ticks.
const MAX_GET_BYTES: usize = 256 << 10;
const GET_TICKS: u32 = 300;
const COUNTDOWNS: usize = 16;

static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    static OWN_COUNTDOWN: usize = THREADS.fetch_add(1, Relaxed) % COUNTDOWNS;
}

/// The requests that a thread passes over before its next sample.
#[derive(Default)]
#[repr(align(64))]
struct Countdown(AtomicU64);

struct SampledGet {
    /// The start of its key.
    key: Box<str>,
    requests: u32,
    tick: u32,
    is_hit: bool,
}

impl SampledGet {
    fn size(&self) -> usize {
        2 * size_of::<Self>() + self.key.len()
    }
}

pub(crate) struct Traffic {
    writes: AtomicU64,
    /// One request in this many is sampled.
    interval: AtomicU64,
    sample: Mutex<Sample>,
    countdowns: Box<[Countdown; COUNTDOWNS]>,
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
    ticks: u32,
    /// The oldest is first.
    gets: VecDeque<SampledGet>,
    get_bytes: usize,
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
    countdown: &'a AtomicU64,
}

impl Traffic {
    pub fn new() -> Self {
        let (writes, sample, countdowns) = Default::default();
        Self { writes, interval: AtomicU64::new(1), sample, countdowns }
    }

    #[inline]
    pub fn tally(&self) -> Tally<'_> {
        let countdown = &self.countdowns[OWN_COUNTDOWN.with(|own| *own) % COUNTDOWNS].0;
        // Capped, since the interval may have shrunk since this thread drew its number.
        let to_skip = countdown.load(Relaxed).min(2 * (self.interval.load(Relaxed) - 1));
        Tally { traffic: self, writes: 0, to_skip, countdown }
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

    /// Shows the start of each recent sampled get's key, how many it stands for, and whether it hit.
    pub fn visit_gets(&self, mut visit: impl FnMut(&str, u64, bool)) {
        self.sample.lock().gets.iter().for_each(|it| visit(&it.key, it.requests.into(), it.is_hit));
    }

    /// Call this every second.
    pub fn tick(&self) {
        let mut sample = self.sample.lock();
        self.interval.store((sample.requests_in_tick / SAMPLES_PER_TICK).max(1), Relaxed);
        (sample.taken_in_tick, sample.requests_in_tick) = (0, 0);
        sample.total *= FADE;
        sample.counts.values_mut().for_each(|count| *count *= FADE);
        sample.retain(|count| count >= FAINTEST);
        sample.ticks += 1;
        sample.forget_old_gets();
        if sample.gets.is_empty() {
            sample.gets.shrink_to_fit();
        }
    }

    /// Returns how many requests to pass over.
    #[cold]
    fn sample(&self, key: &str, is_hit: Option<bool>) -> u64 {
        let mut sample = self.sample.lock();
        let mut interval = self.interval.load(Relaxed);
        // An invalidation of tags has none.
        if !key.is_empty() {
            sample.add(key, interval);
        }
        if let Some(is_hit) = is_hit {
            let key = key[..key.floor_char_boundary(LONGEST_PREFIX)].into();
            let get = SampledGet { key, requests: interval as u32, tick: sample.ticks, is_hit };
            sample.get_bytes += get.size();
            sample.gets.push_back(get);
            sample.forget_old_gets();
        }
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

    fn forget_old_gets(&mut self) {
        while let Some(get) = self
            .gets
            .pop_front_if(|it| self.get_bytes > MAX_GET_BYTES || self.ticks - it.tick > GET_TICKS)
        {
            self.get_bytes -= get.size();
        }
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
    /// `is_hit` is asked only of a sample, and gives `None` unless that is a get.
    #[inline]
    pub fn note(&mut self, key: &str, is_write: bool, is_hit: impl FnOnce() -> Option<bool>) {
        self.writes += u64::from(is_write);
        self.to_skip =
            self.to_skip.checked_sub(1).unwrap_or_else(|| self.traffic.sample(key, is_hit()));
    }
}

impl Drop for Tally<'_> {
    #[inline]
    fn drop(&mut self) {
        self.countdown.store(self.to_skip, Relaxed);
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
            tally.note(&key, false, || Some(true));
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
        (0..GET_TICKS).for_each(|_| traffic.tick());
        assert_eq!(traffic.sample.lock().get_bytes, 0);
    }

    #[test]
    fn a_sudden_burst_is_not_sampled_whole() {
        let traffic = Traffic::new();
        run_second(&traffic, "hot", 500_000);
        assert!(traffic.hot_keys(0).sampled_requests < 2000);
    }
}
