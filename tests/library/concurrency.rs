//! Real threads. The interleavings of a few operations are explored in `src/cache/race_tests.rs`.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::thread;
use std::time::Duration;

use rand::prelude::*;
use warmcache::{Cache, Clock, Policy};

#[test]
fn a_hundred_threads_keep_every_invariant() {
    const CAPACITY: usize = 500;
    const MAX_WEIGHT: u64 = 3000;
    for policy in [Policy::Lru, Policy::TinyLfu] {
        let [gets, puts] = [const { AtomicU64::new(0) }; 2];
        let (left, clock) = (Arc::new(AtomicU64::new(0)), Clock::manual());
        let counter = left.clone();
        let cache = Cache::builder()
            .policy(policy)
            .clock(clock.clone())
            .max_capacity(CAPACITY)
            .max_weight(MAX_WEIGHT)
            .weigher(|_, &(_, weight): &(u32, u32)| weight)
            .removal_listener(move |_, _, _| _ = counter.fetch_add(1, Relaxed))
            .build()
            .unwrap();
        let work = |seed| {
            let mut random = StdRng::seed_from_u64(seed);
            for _ in 0..2000 {
                let key = random.random_range(0..1500u32);
                match random.random_range(0..1000) {
                    0 => cache.clear(),
                    1 => _ = cache.clear_where(|key, _| key % 5 == 0),
                    2..6 => _ = cache.set_max_capacity(random.random_range(1..=CAPACITY)),
                    6..10 => {
                        let keys = cache.keys_snapshot();
                        assert!(keys.len() <= CAPACITY);
                        assert_eq!(keys.iter().collect::<HashSet<_>>().len(), keys.len());
                    }
                    10..14 => clock.advance(Duration::from_secs(1)),
                    14..100 => _ = cache.remove(&key),
                    choice @ 100..550 => {
                        let value = (key, random.random_range(0..12));
                        match choice % 4 {
                            0 => cache.put_with_ttl(key, value, Duration::from_secs(2)),
                            _ => cache.put(key, value),
                        };
                        puts.fetch_add(1, Relaxed);
                    }
                    _ => {
                        assert!(cache.get(&key).is_none_or(|value| value.0 == key));
                        gets.fetch_add(1, Relaxed);
                    }
                }
                assert!(cache.len() <= CAPACITY && cache.weight() <= MAX_WEIGHT);
            }
        };
        thread::scope(|scope| (0..100).for_each(|seed| _ = scope.spawn(move || work(seed))));

        cache.reclaim_expired();
        let entries: Vec<_> = cache.entry_iter().map(Result::unwrap).collect();
        assert_eq!(entries.len(), cache.len());
        assert_eq!(entries.iter().map(|entry| u64::from(entry.1.1)).sum::<u64>(), cache.weight());
        assert_eq!(cache.stats().requests, gets.load(Relaxed));
        assert_eq!(
            left.load(Relaxed) + entries.len() as u64,
            puts.load(Relaxed),
            "each value leaves once"
        );
    }
}

#[test]
fn turns_taken_by_different_threads_are_in_exact_order() {
    let cache = Cache::new(50);
    for key in 0..200 {
        thread::scope(|scope| {
            scope.spawn(|| cache.put(key, ()));
        });
        thread::scope(|scope| {
            scope.spawn(|| cache.get(&0));
        });
    }
    assert_eq!(cache.keys_snapshot(), [0].into_iter().chain((151..200).rev()).collect::<Vec<_>>());
}

#[test]
fn concurrent_computes_lose_no_update() {
    let cache = Cache::new(10);
    let increment = |n: Option<&u32>| {
        // So that others get in between, even on one core.
        thread::yield_now();
        Some(n.map_or(1, |n| n + 1))
    };
    let count = || (0..500).for_each(|_| _ = cache.compute("n", increment).unwrap());
    thread::scope(|scope| (0..8).for_each(|_| _ = scope.spawn(count)));
    assert_eq!(cache.get("n"), Some(4000));
}

#[test]
fn a_snapshot_under_traffic_holds_every_key_that_stays() {
    let cache = Cache::new(70_000);
    (0..60_000u32).for_each(|key| _ = cache.put(key, key));
    let done = AtomicBool::new(false);
    let churn = |seed| {
        let mut random = StdRng::seed_from_u64(seed);
        while !done.load(Relaxed) {
            // Even keys stay. Odd ones come and go, changing slots.
            let key = random.random_range(0..60_000);
            match (key % 2, random.random()) {
                (1, true) => cache.remove(&key),
                (0, true) => cache.get(&key),
                _ => cache.put(key, key),
            };
        }
    };
    let files: Vec<_> = thread::scope(|scope| {
        (0..3).for_each(|seed| _ = scope.spawn(move || churn(seed)));
        let save = |_| {
            let mut file = Vec::new();
            cache.save_to_writer(&mut file).map(|()| file)
        };
        let files = (0..8).map(save).collect();
        done.store(true, Relaxed);
        files
    });
    for file in files {
        // Loading refuses a key that occurs twice.
        let loaded = Cache::<u32, u32>::load_from_reader(&file.unwrap()[..]).unwrap();
        assert!((0..60_000).step_by(2).all(|key| loaded.peek(&key) == Some(key)));
    }
}
