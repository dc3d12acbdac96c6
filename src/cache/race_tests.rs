//! shuttle explores the interleavings of the real engine:
//! `cargo test -p warmcache-races --lib race_tests`.

use std::collections::HashSet;
use std::sync::Arc;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::time::Duration;

use foldhash::fast::FixedState;
use shuttle::rand::RngCore;
use shuttle::scheduler::{PctScheduler, RandomScheduler};
use shuttle::{Runner, thread};

use super::common::Lock;
use super::{Cache, CacheBuilder, Clock, Policy, PutOptions};

type Small = Cache<u32, u32, FixedState>;
type Task<R> = fn(&Small) -> R;

fn explore(test: impl Fn() + Clone + Send + Sync + 'static) {
    let mut config = shuttle::Config::new();
    config.stack_size = 1 << 20;
    config.silence_warnings = true;
    Runner::new(RandomScheduler::new_from_seed(1, 1500), config.clone()).run(test.clone());
    Runner::new(PctScheduler::new_from_seed(1, 3, 1500), config).run(test);
}

fn builder(capacity: usize) -> CacheBuilder<u32, u32, FixedState> {
    // Another seed in each execution, so that keys share stripes in every combination.
    let hasher = FixedState::with_seed(shuttle::rand::thread_rng().next_u64());
    Cache::builder().max_capacity(capacity).clock(Clock::manual()).hasher(hasher)
}

/// Holds 1 to `len`, with 1 the oldest.
fn filled(builder: CacheBuilder<u32, u32, FixedState>, len: u32) -> Small {
    let cache = builder.build().unwrap();
    (1..=len).for_each(|key| _ = cache.put(key, key));
    cache
}

fn race<R: Send + 'static>(cache: &Small, tasks: &[Task<R>]) -> Vec<R> {
    let spawn = |&task: &Task<R>| {
        let cache = cache.clone();
        thread::spawn(move || task(&cache))
    };
    let threads: Vec<_> = tasks.iter().map(spawn).collect();
    threads.into_iter().map(|thread| thread.join().unwrap()).collect()
}

fn assert_consistent(cache: &Small) {
    let keys = cache.keys_snapshot();
    assert_eq!(keys.iter().collect::<HashSet<_>>().len(), keys.len());
    assert_eq!(keys.len(), cache.len());
    assert!(cache.len() <= cache.max_capacity());
}

/// The results and the final order must be those of the three tasks run one after another.
fn assert_linearizable(tasks: [Task<Option<u32>>; 3]) {
    assert_linearizable_from(|| filled(builder(3), 3), tasks);
}

fn assert_linearizable_from(start: fn() -> Small, tasks: [Task<Option<u32>>; 3]) {
    explore(move || {
        let cache = start();
        let outcome = (race(&cache, &tasks), cache.keys_snapshot());
        let in_order = |order: [usize; 3]| {
            let (cache, mut results) = (start(), vec![None; 3]);
            order.into_iter().for_each(|task| results[task] = tasks[task](&cache));
            (results, cache.keys_snapshot())
        };
        let orders = [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]];
        assert!(orders.into_iter().any(|order| in_order(order) == outcome), "{outcome:?}");
        assert_consistent(&cache);
    });
}

/// In the model no sleep has a time limit, so a lost wake is a deadlock.
#[test]
fn the_lock_has_one_holder_and_wakes_every_sleeper() {
    explore(|| {
        let lock = Arc::new(Lock::new(0));
        let spawn = |hands_over: bool| {
            let lock = lock.clone();
            thread::spawn(move || {
                for _ in 0..2 {
                    let mut count = lock.lock();
                    let seen = *count;
                    thread::sleep(Duration::ZERO);
                    *count = seen + 1;
                    if hands_over {
                        count.hand_over();
                    }
                }
            })
        };
        [false, false, false, true].map(spawn).into_iter().for_each(|it| it.join().unwrap());
        assert_eq!(lock.try_lock().as_deref(), Some(&8));
    });
}

/// In the model, the second and the third entry each split a stripe.
#[test]
fn a_split_hides_no_entry_deadline_or_load() {
    explore(|| {
        let clock = Clock::manual();
        let cache = builder(9).clock(clock.clone()).build().unwrap();
        cache.put_with_ttl(1, 1, Duration::from_secs(1));
        let tasks: [Task<()>; 4] = [
            |it| _ = (it.put(2, 2), it.put(3, 3)),
            |it| (0..2).for_each(|_| assert_eq!(it.get(&1), Some(1))),
            |it| assert_eq!(it.keys_snapshot().iter().filter(|&&key| key == 1).count(), 1),
            |it| _ = it.get_or_insert_with(4, || 4),
        ];
        race(&cache, &tasks);
        assert_consistent(&cache);
        clock.advance(Duration::from_secs(1));
        assert_eq!((cache.reclaim_expired(), cache.len(), cache.stats().hits), (1, 3, 2));
    });
}

#[test]
fn a_split_hides_no_victim() {
    let tasks: [Task<_>; 3] = [|it| it.put(2, 2), |it| it.put(3, 3), |it| it.get(&1)];
    assert_linearizable_from(|| filled(builder(2), 1), tasks);
}

#[test]
fn no_entry_escapes_a_clear_by_a_split() {
    let clears: [Task<()>; 2] = [|it| it.clear(), |it| _ = it.clear_where(|_, _| true)];
    for clear in clears {
        explore(move || {
            let cache = filled(builder(9), 1);
            race(&cache, &[clear, |it| _ = (it.put(2, 2), it.put(3, 3), it.put(4, 4))]);
            assert_eq!(cache.peek(&1), None);
            assert_consistent(&cache);
        });
    }
}

#[test]
fn two_puts_of_one_new_key_evict_once() {
    assert_linearizable([|it| it.put(4, 1), |it| it.put(4, 2), |it| it.get(&1)]);
}

#[test]
fn a_get_either_saves_the_victim_or_misses_it() {
    assert_linearizable([|it| it.put(4, 4), |it| it.get(&1), |it| it.put(2, 9)]);
}

#[test]
fn a_put_a_get_and_a_remove_of_one_key_take_some_order() {
    assert_linearizable([|it| it.put(2, 9), |it| it.get(&2), |it| it.remove(&2)]);
}

#[test]
fn only_one_conditional_put_wins() {
    explore(|| {
        let put: Task<bool> =
            |it| it.try_put(9, 9, PutOptions::default().if_absent()).unwrap().stored;
        // This put makes the others release their stripe and wait for the eviction lock.
        let other: Task<bool> = |it| it.put(8, 8).is_some();
        let won = race(&filled(builder(3), 3), &[other, put, put, put]);
        assert_eq!(won.iter().filter(|&&won| won).count(), 1);
    });
}

#[test]
fn limits_hold_and_each_value_leaves_once_through_puts_removes_resizes_and_clears() {
    for policy in [Policy::Lru, Policy::TinyLfu] {
        explore(move || {
            let left = Arc::new(AtomicU32::new(0));
            let counter = left.clone();
            let builder = builder(3).policy(policy).max_weight(8).weigher(|_, &value| value);
            let cache = filled(
                builder.removal_listener(move |_, _, _| _ = counter.fetch_add(1, SeqCst)),
                3,
            );
            let tasks: [Task<()>; 5] = [
                |it| _ = (it.put(4, 4), it.put(2, 5)),
                |it| _ = (it.get(&1), it.remove(&3), it.put(5, 1)),
                |it| {
                    it.set_max_capacity(2).unwrap();
                    assert!(it.len() <= 2);
                },
                |it| it.clear(),
                |it| {
                    (0..3).for_each(|_| assert!(it.max_capacity() >= it.len() && it.weight() <= 8))
                },
            ];
            race(&cache, &tasks);
            assert_consistent(&cache);
            assert_eq!(left.load(SeqCst) as usize + cache.len(), 6);
            let weight = cache.entry_iter().map(|entry| u64::from(entry.unwrap().1)).sum();
            assert_eq!(cache.weight(), weight);
        });
    }
}

#[test]
fn opposite_resizes_leave_one_limit_in_force() {
    explore(|| {
        let cache = filled(builder(4), 4);
        race(
            &cache,
            &[
                |it| _ = it.set_max_capacity(1),
                |it| _ = it.set_max_capacity(5),
                |it| _ = it.put(7, 7),
            ],
        );
        assert_consistent(&cache);
        (10..20).for_each(|key| _ = cache.put(key, key));
        assert_eq!(cache.len(), cache.max_capacity());
    });
}

#[test]
fn a_snapshot_holds_what_stays_once_and_fits_its_cache() {
    explore(|| {
        let tasks: [Task<()>; 3] = [
            |it| {
                let keys = it.keys_snapshot();
                assert!(keys.len() <= 5 && keys.iter().collect::<HashSet<_>>().len() == keys.len());
                let position = |key| keys.iter().position(|&other| other == key).unwrap();
                assert!(keys.contains(&3) && position(5) < position(4));
            },
            |it| _ = (it.remove(&1), it.remove(&2), it.put(1, 1), it.put(6, 6)),
            |it| _ = (it.put(3, 9), it.get(&3)),
        ];
        race(&filled(builder(5), 5), &tasks);
    });
}

#[test]
fn an_iterator_that_misses_a_change_reports_it() {
    explore(|| {
        let cache = filled(builder(3), 2);
        let writer = cache.clone();
        let writer = thread::spawn(move || writer.put(3, 3));
        let entries = cache.entry_iter();
        writer.join().unwrap();
        let entries: Result<Vec<_>, _> = entries.collect();
        assert!(entries.is_err() || entries == Ok(vec![(3, 3), (2, 2), (1, 1)]));
    });
}

#[test]
fn an_expired_entry_goes_before_a_live_one() {
    explore(|| {
        let cache = filled(builder(3), 2);
        cache.put_with_ttl(3, 3, Duration::ZERO);
        race(&cache, &[|it| _ = it.put(4, 4), |it| _ = it.reclaim_expired(), |it| _ = it.get(&3)]);
        assert_eq!((cache.keys_snapshot(), cache.stats().expirations), (vec![4, 2, 1], 1));
    });
}

#[test]
fn computes_and_loads_lose_no_write() {
    explore(|| {
        let cache = filled(builder(3), 1);
        let increment: Task<()> = |it| _ = it.compute(1, |value| value.map(|value| value + 1));
        let load: Task<()> = |it| assert!([7, 8].contains(&it.get_or_insert_with(2, || 7)));
        race(&cache, &[increment, increment, load, load, |it| _ = it.put(2, 8)]);
        assert_eq!((cache.peek(&1), cache.peek(&2)), (Some(3), Some(8)));
    });
}

#[test]
fn a_put_uses_the_room_that_a_remove_of_its_victim_makes() {
    assert_linearizable([|it| it.put(4, 4), |it| it.remove(&1), |it| it.peek(&3)]);
}
