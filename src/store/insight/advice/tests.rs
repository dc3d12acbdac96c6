use std::cell::Cell;
use std::hash::BuildHasher;

use foldhash::quality::FixedState;

use super::*;
use crate::Cache;

struct Traffic {
    advisor: Advisor,
    requests: Cell<u64>,
    capacity: Cell<u64>,
    clock: Clock,
}

impl AdvisedCache for Traffic {
    fn requests(&self) -> u64 {
        self.requests.get()
    }

    fn capacity(&self) -> u64 {
        self.capacity.get()
    }
}

impl Traffic {
    fn new(capacity: u64) -> Self {
        let clock = Clock::manual();
        Self {
            advisor: Advisor::new(clock.clone()),
            requests: 0.into(),
            capacity: capacity.into(),
            clock,
        }
    }

    fn replay(&self, keys: impl IntoIterator<Item = u64>) -> &Self {
        for key in keys {
            self.requests.set(self.requests.get() + 1);
            self.advisor.observe(FixedState::default().hash_one(key), self);
        }
        self
    }

    fn wait(&self, periods: u32) {
        for _ in 0..periods {
            self.clock.advance(PERIOD);
            self.advisor.tick(self);
        }
    }

    fn points(&self) -> Result<Vec<(u64, f64)>, String> {
        self.advisor.advise(self).points
    }

    fn rate_now(&self) -> f64 {
        self.points().unwrap().into_iter().find(|point| point.0 == self.capacity()).unwrap().1
    }
}

/// In percentage points, against replaying `keys` at every other advised capacity.
fn mean_error(keys: &[u64], capacity: u64) -> f64 {
    let points = Traffic::new(capacity).replay(keys.iter().copied()).points().unwrap();
    assert_eq!((points[0].0, points[12].0), (capacity / 8, capacity * 8));
    let error = |&(capacity, estimate): &(u64, f64)| {
        let cache = Cache::new(capacity as usize);
        keys.iter().for_each(|&key| _ = cache.get(&key).or_else(|| cache.put(key, ())));
        100.0 * (cache.stats().hit_rate() - estimate).abs()
    };
    points.iter().step_by(2).map(error).sum::<f64>() / 7.0
}

#[test]
fn is_within_two_points_when_it_must_sample() {
    use rand::prelude::*;
    let mut random = StdRng::seed_from_u64(1);
    let keys: Vec<_> = (0..600_000).map(|_| 2e6f64.powf(random.random()) as u64).collect();
    let error = mean_error(&keys, 40_000);
    println!("sampled: {error:.2} points");
    assert!(error <= 2.0, "{error:.2}");
    let traffic = Traffic::new(40_000);
    let sampler = traffic.replay(keys).advisor.sampler.lock();
    assert!(sampler.sampling_bits > 0 && sampler.stack.len() <= MAX_KEYS);
}

#[test]
fn old_traffic_fades_until_there_is_too_little() {
    let traffic = Traffic::new(100);
    assert!(traffic.replay(0..10).points().unwrap_err().contains("too little"));
    assert!(traffic.replay((0..50).cycle().take(50_000)).rate_now() > 0.99);
    traffic.wait(120);
    assert!(traffic.replay(1000..51_000).rate_now() < 0.05);
    traffic.wait(240);
    assert!(traffic.points().unwrap_err().contains("too little recent"));
}

#[test]
fn rests_after_its_share_of_samples_without_skewing_the_estimate() {
    let traffic = Traffic::new(100);
    // Every other get hits.
    traffic.replay((0..3 * SAMPLES_PER_PERIOD).map(|get| get / 2));
    assert_eq!(traffic.advisor.advise(&traffic).sampled_requests, SAMPLES_PER_PERIOD);
    traffic.wait(1);
    traffic.replay((0..1000).map(|get| get / 2));
    assert_eq!(traffic.advisor.advise(&traffic).sampled_requests, SAMPLES_PER_PERIOD + 1000);
    assert!((traffic.rate_now() - 0.5).abs() < 0.01);
}

#[test]
fn starts_again_after_a_large_shrink() {
    let traffic = Traffic::new(1_000_000);
    traffic.replay(0..500_000).capacity.set(100);
    assert!(traffic.points().unwrap_err().contains("too little"));
    assert!(traffic.replay((0..50).cycle().take(5000)).rate_now() > 0.98);
}
