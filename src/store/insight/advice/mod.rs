//! Sizing advice: the LRU hit rate that recent gets would have had at other capacities.
//!
//! This is fixed-size SHARDS (Waldspurger et al., FAST 2015). Keys whose hash falls under a
//! threshold are followed through all their uses, and their reuse distances are scaled up by the
//! sampling rate. The rate starts at one, and halves whenever the tracked keys fill their memory
//! before they reach back over the largest capacity of interest.

mod curve;
mod stack;
#[cfg(test)]
mod tests;

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use curve::Curve;
use parking_lot::Mutex;
use stack::{MAX_KEYS, ReuseStack};

use crate::cache::{Clock, Moment};

/// Advice runs from the capacity divided by this to the capacity times this.
const SPAN: u64 = 8;
const MIN_SAMPLES: u64 = 1000;
/// Old traffic fades by half with this many samples, and with each `HALF_LIFE`.
const HALF_LIFE_SAMPLES: u64 = 1 << 19;
const HALF_LIFE: Duration = Duration::from_secs(600);
/// Samples between updates of the fading and the rate.
const UPKEEP_SAMPLES: u64 = 1 << 12;
/// At most this many samples are taken in one period, and then sampling rests until the next. That
/// bounds the CPU spent without thinning the sample, which would hurt a small cache's estimate.
const SAMPLES_PER_PERIOD: u64 = 1 << 20;
const PERIOD: Duration = Duration::from_secs(30);

/// The cache being advised on.
pub(crate) trait AdvisedCache {
    fn requests(&self) -> u64;
    fn capacity(&self) -> u64;
}

pub(crate) struct Advice {
    pub capacity: u64,
    pub sampled_requests: u64,
    /// Capacities with their hit rates, or why there are none.
    pub points: Result<Vec<(u64, f64)>, String>,
}

pub(crate) struct Advisor {
    /// Hashes below this are sampled; zero while resting. All that an unsampled get reads.
    threshold: AtomicU64,
    sampler: Mutex<Sampler>,
    clock: Clock,
}

struct Sampler {
    stack: ReuseStack,
    curve: Curve,
    /// One key in two to the power of this is followed.
    sampling_bits: u32,
    /// How far back distances are needed, in keys of the whole traffic.
    reach: u64,
    samples: u64,
    samples_in_period: u64,
    period_ends: Moment,
    /// The cache's count of requests, as far as the curve has them.
    requests_counted: u64,
}

/// The top bits of a hash choose the place in a table, and a sample should cover them all.
fn sampling_value(hash: u64) -> u64 {
    hash >> 16 & u64::from(u32::MAX)
}

impl Sampler {
    fn threshold(&self) -> u64 {
        1 << (32 - self.sampling_bits)
    }

    fn is_resting(&self) -> bool {
        self.samples_in_period >= SAMPLES_PER_PERIOD
    }

    fn count_requests(&mut self, cache: &impl AdvisedCache) {
        let requests = cache.requests();
        if !self.is_resting() {
            self.curve.requests += requests.saturating_sub(self.requests_counted) as f64;
        }
        self.requests_counted = requests;
    }

    fn record(&mut self, hash: u64, cache: &impl AdvisedCache) {
        let bits = self.sampling_bits;
        let distance = self.stack.touch(hash).map(|distance| (distance as u64) << bits);
        self.curve.add(distance, (1u64 << bits) as f64);
        self.samples += 1;
        if self.samples.is_multiple_of(UPKEEP_SAMPLES) {
            self.count_requests(cache);
            self.curve.fade(0.5f64.powf(UPKEEP_SAMPLES as f64 / HALF_LIFE_SAMPLES as f64));
            self.reach = cache.capacity().saturating_mul(SPAN);
            self.samples_in_period += UPKEEP_SAMPLES;
        }
        if self.stack.len() > MAX_KEYS {
            if (MAX_KEYS as u64) << bits >= self.reach || bits == 32 {
                self.stack.forget_oldest();
            } else {
                self.sampling_bits += 1;
                let threshold = self.threshold();
                self.stack.retain(|hash| sampling_value(hash) < threshold);
            }
        }
    }

    /// After a large shrink, too few sampled keys would fit the capacities of interest.
    fn is_too_coarse_for(&self, capacity: u64) -> bool {
        self.sampling_bits > 0
            && capacity.saturating_mul(SPAN) >> self.sampling_bits < MAX_KEYS as u64 / 16
    }
}

impl Advisor {
    pub fn new(clock: Clock) -> Self {
        let sampler = Self::fresh_sampler(&clock, 0);
        Self { threshold: sampler.threshold().into(), sampler: Mutex::new(sampler), clock }
    }

    fn fresh_sampler(clock: &Clock, requests_counted: u64) -> Sampler {
        Sampler {
            stack: ReuseStack::default(),
            curve: Curve::default(),
            sampling_bits: 0,
            reach: u64::MAX,
            samples: 0,
            samples_in_period: 0,
            period_ends: clock.deadline(Some(PERIOD)),
            requests_counted,
        }
    }

    /// Call this after each get, outside the cache's locks.
    #[inline]
    pub fn observe(&self, hash: u64, cache: &impl AdvisedCache) {
        if sampling_value(hash) < self.threshold.load(Relaxed) {
            self.sample(hash, cache);
        }
    }

    #[inline(never)]
    fn sample(&self, hash: u64, cache: &impl AdvisedCache) {
        let mut sampler = self.sampler.lock();
        if sampling_value(hash) < self.threshold.load(Relaxed) {
            sampler.record(hash, cache);
            self.publish_threshold(&sampler);
        }
    }

    fn publish_threshold(&self, sampler: &Sampler) {
        let threshold = if sampler.is_resting() { 0 } else { sampler.threshold() };
        if self.threshold.load(Relaxed) != threshold {
            self.threshold.store(threshold, Relaxed);
        }
    }

    /// Lets time take effect. Call it every second or so.
    pub fn tick(&self, cache: &impl AdvisedCache) {
        let mut sampler = self.sampler.lock();
        if sampler.is_too_coarse_for(cache.capacity()) {
            *sampler = Self::fresh_sampler(&self.clock, cache.requests());
        } else if self.clock.has_passed(sampler.period_ends) {
            sampler.count_requests(cache);
            sampler.curve.fade(0.5f64.powf(PERIOD.div_duration_f64(HALF_LIFE)));
            sampler.samples_in_period = 0;
            sampler.period_ends = self.clock.deadline(Some(PERIOD));
        }
        self.publish_threshold(&sampler);
    }

    pub fn advise(&self, cache: &impl AdvisedCache) -> Advice {
        self.tick(cache);
        let mut sampler = self.sampler.lock();
        sampler.count_requests(cache);
        let (capacity, sampled_requests) = (cache.capacity(), sampler.samples);
        let points = if sampled_requests < MIN_SAMPLES {
            Err(format!(
                "too little traffic: {sampled_requests} gets sampled, {MIN_SAMPLES} needed"
            ))
        } else if sampler.curve.requests < MIN_SAMPLES as f64 / 10.0 {
            Err("too little recent traffic".to_owned())
        } else {
            let steps = 2 * SPAN.ilog2() as i32;
            let scaled = |step| ((capacity as f64 * (f64::from(step) / 2.0).exp2()) as u64).max(1);
            let mut capacities: Vec<_> = (-steps..=steps).map(scaled).collect();
            capacities.dedup();
            Ok(capacities.into_iter().map(|it| (it, sampler.curve.hit_rate(it))).collect())
        };
        Advice { capacity, sampled_requests, points }
    }
}
