//! What the model does not cover: construction, iteration and the listener's freedoms.

use std::hash::{BuildHasherDefault, Hasher};
use std::sync::{Arc, OnceLock, mpsc};
use std::time::Duration;

use warmcache::{Cache, CacheStats, Clock, Error, PutOptions, RemovalCause};

#[test]
fn a_limit_of_zero_is_refused() {
    type Numbers = Cache<u8, u8>;
    let panic = std::panic::catch_unwind(|| Numbers::new(0)).unwrap_err();
    assert_eq!(panic.downcast_ref(), Some(&Error::ZeroCapacity.to_string()));
    assert_eq!(Numbers::builder().max_capacity(0).build().unwrap_err(), Error::ZeroCapacity);
    assert_eq!(Numbers::builder().max_weight(0).build().unwrap_err(), Error::ZeroWeight);
    assert_eq!(Numbers::builder().build().unwrap_err(), Error::NoLimit);
    let cache = Numbers::new(3);
    assert_eq!(cache.set_max_capacity(0), Err(Error::ZeroCapacity));
    assert_eq!(cache.max_capacity(), 3);
}

#[test]
fn looks_up_by_borrowed_key_and_debugs_in_order() {
    let cache: Cache<String, Option<u8>> = Cache::new(usize::MAX);
    cache.put("a".into(), None);
    cache.put("b".into(), Some(2));
    assert_eq!(cache.get("a"), Some(None));
    assert_eq!(format!("{cache:?}"), r#"{"a": None, "b": Some(2)}"#);
}

#[test]
fn stats_round_trip_through_serde() {
    let cache = Cache::new(1);
    cache.put(1, 1);
    assert_eq!((cache.get(&1), cache.get(&2)), (Some(1), None));
    let json = serde_json::to_string(&cache.stats()).unwrap();
    assert_eq!(json, r#"{"hits":1,"misses":1,"requests":2,"evictions":0,"expirations":0}"#);
    assert_eq!(serde_json::from_str::<CacheStats>(&json).unwrap().hit_rate(), 0.5);
}

#[test]
fn an_iterator_fails_once_after_any_change_and_never_after_a_read() {
    type Action = fn(&Cache<u8, u8>, &Clock);
    let actions: [(Action, bool); 10] = [
        (|cache, _| _ = cache.put(9, 9), true),
        (|cache, _| _ = cache.put(1, 1), true),
        (|cache, _| _ = cache.remove(&1), true),
        (|cache, _| cache.clear(), true),
        (|cache, _| _ = cache.set_max_capacity(1), true),
        (|_, clock| clock.advance(Duration::from_secs(5)), true),
        (|cache, _| _ = cache.get(&1), false),
        (|cache, _| _ = cache.remove(&9), false),
        (|cache, _| _ = cache.set_max_capacity(9), false),
        (|cache, _| _ = cache.try_put(1, 9, PutOptions::default().if_absent()), false),
    ];
    for (index, (action, changes)) in actions.into_iter().enumerate() {
        let clock = Clock::manual();
        let cache = Cache::builder().max_capacity(5).clock(clock.clone()).build().unwrap();
        cache.put(1, 1);
        cache.put_with_ttl(2, 2, Duration::from_secs(5));
        let mut entries = cache.entry_iter();
        assert_eq!(entries.next(), Some(Ok((2, 2))));
        action(&cache, &clock);
        assert_eq!(entries.next().unwrap().ok(), (!changes).then_some((1, 1)), "action {index}");
        assert_eq!(entries.next(), None);
    }
}

#[test]
fn a_hasher_that_collides_on_everything_is_still_exact() {
    #[derive(Default)]
    struct Constant;
    impl Hasher for Constant {
        fn write(&mut self, _: &[u8]) {}
        fn finish(&self) -> u64 {
            7
        }
    }
    let cache = Cache::builder()
        .max_capacity(100)
        .hasher(BuildHasherDefault::<Constant>::new())
        .build()
        .unwrap();
    (0..300).for_each(|key| _ = cache.put(key, key));
    assert_eq!(cache.keys_snapshot(), (200..300).rev().collect::<Vec<_>>());
}

#[test]
fn the_listener_may_call_the_cache() {
    let this = Arc::new(OnceLock::<Cache<u32, u32>>::new());
    let (seen, events) = mpsc::channel();
    let listener = {
        let this = this.clone();
        move |&key: &u32, _: &u32, cause| {
            let cache = this.get().unwrap();
            if key == 1 {
                cache.set_max_capacity(3).unwrap();
                cache.put(100, 0);
            }
            seen.send((key, cause, cache.keys_snapshot().contains(&key))).unwrap();
        }
    };
    let cache = this.get_or_init(|| {
        Cache::builder().max_capacity(2).removal_listener(listener).build().unwrap()
    });
    (1..=3).for_each(|key| _ = cache.put(key, 0));
    assert_eq!(cache.keys_snapshot(), [100, 3, 2]);
    cache.clear_where(|&key, _| key == 3);
    let expected = [(1, RemovalCause::Evicted, false), (3, RemovalCause::Cleared, false)];
    assert_eq!(events.try_iter().collect::<Vec<_>>(), expected);
}

#[test]
fn huge_ttls_saturate_through_a_snapshot() {
    let cache = Cache::new(2);
    cache.put_with_ttl(1u8, 1u8, Duration::MAX);
    let mut file = Vec::new();
    cache.save_to_writer(&mut file).unwrap();
    let left = Cache::<u8, u8>::load_from_reader(&file[..]).unwrap().ttl(&1).unwrap();
    assert!(left > Duration::from_secs(400 * 365 * 24 * 3600));
}

#[test]
fn on_the_system_clock_an_untouched_entry_is_reclaimed() {
    let (seen, events) = mpsc::channel();
    let listener = move |_: &u8, _: &u8, cause| seen.send(cause).unwrap();
    let cache = Cache::builder().max_capacity(5).removal_listener(listener).build().unwrap();
    cache.put_with_ttl(1, 1, Duration::from_millis(1));
    assert_eq!(events.recv_timeout(Duration::from_secs(60)), Ok(RemovalCause::Expired));
    assert!(cache.is_empty());
    drop(cache);
    // The listener is dropped with the cache, so the reclaiming thread has let go of it.
    assert_eq!(
        events.recv_timeout(Duration::from_secs(60)),
        Err(mpsc::RecvTimeoutError::Disconnected)
    );
}

#[test]
fn one_thread_reclaims_for_a_thousand_caches() {
    let (sender, events) = mpsc::channel();
    let cache_with_ttl = |millis: u64| {
        let sender = sender.clone();
        let listener = move |_: &u8, (): &(), _| _ = sender.send(std::thread::current().id());
        let cache = Cache::builder().max_capacity(8).removal_listener(listener).build().unwrap();
        // A later deadline first: an earlier one must wake the thread.
        cache.put_with_ttl(0, (), Duration::from_secs(3600));
        cache.put_with_ttl(1, (), Duration::from_millis(millis % 200));
        cache
    };
    let caches: Vec<_> = (1..=1000).map(cache_with_ttl).collect();
    let reclaimer = |_| events.recv_timeout(Duration::from_secs(60)).unwrap();
    let threads: std::collections::HashSet<_> = caches.iter().map(reclaimer).collect();
    assert_eq!(threads.len(), 1);
}

#[test]
fn reclaiming_what_an_iterator_left_out_is_no_change() {
    let cache = Cache::builder().max_capacity(5).clock(Clock::manual()).build().unwrap();
    cache.put(1, 1);
    cache.put_with_ttl(2, 2, Duration::ZERO);
    let entries = cache.entry_iter();
    assert_eq!(cache.reclaim_expired(), 1);
    assert_eq!(entries.collect::<Vec<_>>(), [Ok((1, 1))]);
}

#[test]
fn entries_too_large_to_sit_in_the_table_are_still_exact() {
    let cache = Cache::new(300);
    (0..1000u64).for_each(|key| _ = (cache.put(key, [key; 32]), cache.get(&0)));
    assert_eq!(cache.remove(&800), Some([800; 32]));
    let expected = [0].into_iter().chain((701..1000).rev().filter(|&key| key != 800));
    assert!(cache.entry_iter().map(Result::unwrap).eq(expected.map(|key| (key, [key; 32]))));
}
