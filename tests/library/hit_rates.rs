//! Replays of the public traces: get the key, and put it on a miss.

use foldhash::fast::FixedState;
use rand::prelude::*;
use warmcache::{Cache, Policy};

use crate::traces::{self, TRACES};

fn replay(cache: &Cache<u64, (), FixedState>, keys: &[u64]) -> u64 {
    for &key in keys {
        if cache.get(&key).is_none() {
            cache.put(key, ());
        }
    }
    cache.stats().hits
}

/// The hasher is seeded, so the test is repeatable, and differently after the restart.
fn hits(keys: &[u64], capacity: usize, policy: Policy, restart_at: usize) -> u64 {
    let builder = |seed| Cache::builder().hasher(FixedState::with_seed(seed));
    let before = builder(1).max_capacity(capacity).policy(policy).build().unwrap();
    let first = replay(&before, &keys[..restart_at]);
    let mut file = Vec::new();
    before.save_to_writer(&mut file).unwrap();
    first + replay(&builder(2).load_from_reader(&file[..]).unwrap(), &keys[restart_at..])
}

#[test]
fn lru_gives_the_exact_hits_with_or_without_a_restart() {
    for (keys, (name, capacity, expected)) in traces::load("exact LRU hits").iter().zip(TRACES) {
        assert_eq!(hits(keys, capacity, Policy::Lru, keys.len()), expected, "{name}");
        assert_eq!(
            hits(keys, capacity, Policy::Lru, keys.len() / 2),
            expected,
            "{name}, restarted"
        );
    }
}

#[test]
fn tinylfu_meets_its_targets_and_keeps_them_across_a_restart() {
    let traces = traces::load("W-TinyLFU hit rates");
    let (mut mean, mut mean_restarted) = (0.0, 0.0);
    for (keys, (name, capacity, _)) in traces.iter().zip(TRACES) {
        let rate = |capacity, policy, restart_at| {
            100.0 * hits(keys, capacity, policy, restart_at) as f64 / keys.len() as f64
        };
        for size in [capacity / 2, capacity, capacity * 2] {
            let (lru, tinylfu) =
                (rate(size, Policy::Lru, keys.len()), rate(size, Policy::TinyLfu, keys.len()));
            assert!(tinylfu >= lru - 3.0, "{name} at {size}: {tinylfu:.1} against LRU's {lru:.1}");
            mean += if size == capacity { tinylfu / 6.0 } else { 0.0 };
        }
        mean_restarted += rate(capacity, Policy::TinyLfu, keys.len() / 2) / 6.0;
    }
    assert!(traces.is_empty() || mean >= 60.4, "{mean:.2}");
    assert!(mean_restarted >= mean - 0.5, "{mean_restarted:.2} against {mean:.2}");
}

#[test]
fn tinylfu_keeps_its_frequent_keys_through_a_scan_and_a_restart() {
    let hot: Vec<u64> = (0..400).cycle().take(2000).collect();
    let keys = [&hot[..], &(1000..4000).collect::<Vec<_>>(), &hot[..400]].concat();
    assert_eq!(hits(&keys, 500, Policy::Lru, 2000), 1600);
    assert!(hits(&keys, 500, Policy::TinyLfu, 2000) >= 1990);
}

#[test]
fn tinylfu_widens_its_window_for_traffic_that_favours_recency() {
    // New keys keep coming, and each is used again only while it is among the last 300.
    let mut random = StdRng::seed_from_u64(1);
    let uses =
        |key: u64| [key, key - random.random_range(0..150), key - random.random_range(0..300)];
    let keys: Vec<u64> = (300..40_300).flat_map(uses).collect();
    let (lru, tinylfu) = (hits(&keys, 500, Policy::Lru, 0), hits(&keys, 500, Policy::TinyLfu, 0));
    assert!(tinylfu as f64 >= lru as f64 - 0.03 * keys.len() as f64, "{tinylfu} against {lru}");
}

#[test]
fn tinylfu_resists_scans_whatever_the_weights() {
    type Weigher = fn(&u64, &()) -> u32;
    let cases: [(usize, u64, Weigher); 3] = [
        (1000, 1 << 30, |&key, ()| if key == 0 { 16 << 20 } else { 100 }),
        (1000, 1 << 30, |&key, ()| if key < 700 { 100 } else { 0 }),
        (1 << 30, 100_000, |&key, ()| if key >= 700 && key % 50 == 0 { 5000 } else { 100 }),
    ];
    for (case, (capacity, max_weight, weigher)) in cases.into_iter().enumerate() {
        let builder = Cache::builder().policy(Policy::TinyLfu).hasher(FixedState::default());
        let cache =
            builder.max_capacity(capacity).max_weight(max_weight).weigher(weigher).build().unwrap();
        let round = |round: u64| (0..700).chain(round * 2000..(round + 1) * 2000);
        let warmed = replay(&cache, &(1..20).flat_map(round).collect::<Vec<_>>());
        let hits = replay(&cache, &(20..40).flat_map(round).collect::<Vec<_>>()) - warmed;
        assert!(hits > 20 * 700 * 95 / 100, "case {case}: {hits}");
    }
}
