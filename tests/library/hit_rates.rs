//! Hit rates on made-up traffic. Those on the public traces are in tests/conditional.

use foldhash::fast::FixedState;
use rand::prelude::*;
use warmcache::{Cache, Policy};

use crate::replay::{hits, replay};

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
