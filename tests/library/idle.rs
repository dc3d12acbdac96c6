//! Expiry after idle time. The model test covers how it mixes with everything else.

use std::time::Duration;

use warmcache::{Cache, CacheBuilder, Clock};

use crate::snapshots::saved;

const SECOND: Duration = Duration::from_secs(1);

fn builder(clock: &Clock) -> CacheBuilder<u8, u8> {
    Cache::builder().max_capacity(10).clock(clock.clone())
}

#[test]
fn a_use_puts_it_off_and_a_look_does_not() {
    type Call = fn(&Cache<u8, u8>);
    let calls: [(Call, bool); 7] = [
        (|cache| _ = cache.get(&0), true),
        (|cache| _ = cache.put(0, 1), true),
        (|cache| _ = cache.compute(0, |_| Some(1)), true),
        (|cache| _ = cache.get_or_insert_with(0, || 1), true),
        (|cache| _ = cache.peek(&0), false),
        (|cache| _ = cache.contains_key(&0), false),
        (|cache| _ = saved(cache), false),
    ];
    for (index, (call, stays)) in calls.into_iter().enumerate() {
        let clock = Clock::manual();
        let cache = builder(&clock).expire_after_idle(10 * SECOND).build().unwrap();
        cache.put(0, 0);
        clock.advance(9 * SECOND);
        call(&cache);
        clock.advance(9 * SECOND);
        assert_eq!(cache.contains_key(&0), stays, "call {index}");
        clock.advance(SECOND);
        assert_eq!((cache.get(&0), cache.stats().expirations), (None, 1), "call {index}");
    }
}

#[test]
fn it_goes_on_across_a_restart_and_new_settings_never_extend_it() {
    let clock = Clock::manual();
    let cache = builder(&clock).expire_after_idle(10 * SECOND).build().unwrap();
    for key in 0..3 {
        cache.put(key, key);
        clock.advance(3 * SECOND);
    }
    let file = saved(&cache);
    clock.advance(2 * SECOND);

    let load = |builder: CacheBuilder<u8, u8>| builder.load_from_reader(&file[..]).unwrap();
    let same = load(builder(&clock).expire_after_idle(10 * SECOND));
    let shorter = load(builder(&clock).expire_after_idle(SECOND));
    let none = load(builder(&clock));
    assert_eq!(same.keys_snapshot(), [2, 1]);
    clock.advance(2 * SECOND);
    assert_eq!([same, shorter, none].map(|it| it.keys_snapshot()), [vec![2], vec![], vec![2]]);
}
