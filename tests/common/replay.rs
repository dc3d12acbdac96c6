//! Replaying keys: get each, and put it on a miss.

use foldhash::fast::FixedState;
use warmcache::{Cache, Policy};

pub fn replay(cache: &Cache<u64, (), FixedState>, keys: &[u64]) -> u64 {
    for &key in keys {
        if cache.get(&key).is_none() {
            cache.put(key, ());
        }
    }
    cache.stats().hits
}

/// The hasher is seeded, so the test is repeatable, and differently after the restart.
pub fn hits(keys: &[u64], capacity: usize, policy: Policy, restart_at: usize) -> u64 {
    let builder = |seed| Cache::builder().hasher(FixedState::with_seed(seed));
    let before = builder(1).max_capacity(capacity).policy(policy).build().unwrap();
    let first = replay(&before, &keys[..restart_at]);
    let mut file = Vec::new();
    before.save_to_writer(&mut file).unwrap();
    first + replay(&builder(2).load_from_reader(&file[..]).unwrap(), &keys[restart_at..])
}
