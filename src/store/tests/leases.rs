//! Leases, counters and sliding expiry, where the model does not reach: races, bounds and restarts.

use std::num::NonZeroU32;
use std::sync::Barrier;
use std::sync::atomic::{AtomicU32, Ordering::SeqCst};
use std::thread;
use std::time::Duration;

use crate::persist::disk::SimulatedDisk;
use crate::slot::slot;
use crate::store::data::{Effect, MAX_KEY_BYTES, MAX_LEASES};
use crate::store::durability::plan;
use crate::store::test_support::*;
use crate::store::*;

const MODES: [JournalMode; 2] = [JournalMode::Off, JournalMode::Write];
const MINUTE: Duration = Duration::from_secs(60);

fn fill(store: &Store, key: &str, value: &str, token: LeaseToken) -> bool {
    store.execute_one(put_if(key, value, Condition::Lease(token))).applied
}

#[test]
fn of_many_callers_that_miss_together_one_gets_the_lease() {
    let (store, start) = (store(JournalMode::Off), Barrier::new(4));
    let granted = [const { AtomicU32::new(0) }; 2000];
    thread::scope(|scope| {
        for _ in 0..4 {
            scope.spawn(|| {
                start.wait();
                for (key, granted) in granted.iter().enumerate() {
                    if let Some(token) = store.lease(&key.to_string(), MINUTE) {
                        granted.fetch_add(1, SeqCst);
                        assert!(fill(&store, &key.to_string(), "v", token));
                    }
                }
            });
        }
    });
    assert!(granted.iter().all(|granted| granted.load(SeqCst) == 1));
}

/// The writer changes a database and then invalidates, while a loader fills as fast as it can.
#[test]
fn no_fill_outlives_an_invalidation() {
    const VERSIONS: u32 = 20_000;
    for mode in MODES {
        let (store, database) = (store(mode), AtomicU32::new(0));
        let mut stale = Vec::new();
        thread::scope(|scope| {
            scope.spawn(|| {
                while database.load(SeqCst) < VERSIONS {
                    if let Some(token) = store.lease("k", MINUTE) {
                        fill(&store, "k", &database.load(SeqCst).to_string(), token);
                    }
                }
            });
            for version in 1..=VERSIONS {
                database.store(version, SeqCst);
                match version % 50 {
                    0 => _ = store.clear(&KeyFilter::default(), &Caller::default()),
                    1..25 => _ = store.run([put("k", &version.to_string())]),
                    _ => _ = store.run([remove("k")]),
                }
                let cached = store.dataset().peek("k");
                stale.extend(
                    cached.filter(|it| it.record.as_ref() != version.to_string().as_bytes()),
                );
            }
        });
        assert!(stale.is_empty(), "{} stale reads in {mode:?}", stale.len());
    }
}

#[test]
fn concurrent_increments_each_get_their_own_number() {
    for mode in MODES {
        let store = store(mode);
        let count = || {
            let op = Op::Increment { key: "n".into(), delta: 1, ttl: None, if_present: false };
            let outcomes = (0..500).flat_map(|_| store.execute_now(vec![op.clone(); 10]).unwrap());
            let value = |it: Outcome| counter_value(&it.found.unwrap().record);
            outcomes.map(|outcome| value(outcome.unwrap()).unwrap()).collect::<Vec<_>>()
        };
        let mut seen = thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(count)).map(|it| it.join().unwrap())
        })
        .concat();
        seen.sort_unstable();
        assert!(seen.into_iter().eq(1..=20_000));
    }
}

#[test]
fn a_clear_voids_the_leases_that_it_matches_and_a_restore_voids_all() {
    let (store, count) = (store(JournalMode::Write), NonZeroU32::new(256).unwrap());
    store.save().unwrap();
    let [a, b, c, d] = ["a:1", "b:1", "c:1", "d:1"].map(|key| store.lease(key, MINUTE).unwrap());
    store.clear(&KeyFilter { prefix: "a:".into(), slots: None }, &Caller::default()).unwrap();
    let slots = Some((count, vec![slot("b:1", count)]));
    store.clear(&KeyFilter { prefix: String::new(), slots }, &Caller::default()).unwrap();
    assert!(!fill(&store, "a:1", "v", a) && !fill(&store, "b:1", "v", b));
    assert!(fill(&store, "c:1", "v", c));
    store.restore("", &Caller::default()).unwrap();
    assert!(store.lease("d:1", MINUTE).is_some() && !fill(&store, "d:1", "v", d));
}

#[test]
fn a_lease_leaves_no_trace_and_its_token_is_not_taken_after_a_restart() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Fsync));
    let store = open(&disk, &options).unwrap();
    store.save().unwrap();
    let before = disk.operations();
    let token = store.lease("k", MINUTE).unwrap();
    assert_eq!(disk.operations(), before);
    assert!(store.contents().is_empty() && !store.files.have_unsaved_changes().unwrap());
    let store = open(&disk.after_kill(), &options).unwrap();
    let later = store.lease("k", MINUTE).unwrap();
    assert!(!fill(&store, "k", "old", token) && fill(&store, "k", "new", later));
}

#[test]
fn a_lease_that_ends_during_the_append_fills_nothing_even_after_a_crash() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Write));
    let (store, clock) = (open(&disk, &options).unwrap(), options.clock.clone());
    let token = store.lease("k", MINUTE).unwrap();
    disk.during_writes(move || clock.advance(MINUTE));
    assert!(!fill(&store, "k", "late", token));
    assert!(open(&disk.after_kill(), &options).unwrap().contents().is_empty());
}

#[test]
fn abandoned_leases_stay_within_bounds_and_never_keep_a_new_one_out() {
    for (key_len, count) in [(1, 2 * MAX_LEASES), (MAX_KEY_LEN, 2 * MAX_KEY_BYTES / MAX_KEY_LEN)] {
        let options = options(JournalMode::Off);
        let store = open(&SimulatedDisk::default(), &options).unwrap();
        let key = |number: usize| format!("{number:0key_len$}");
        let tokens: Vec<_> = (0..count).map(|it| store.lease(&key(it), MINUTE).unwrap()).collect();
        let stats = store.dataset().lease_stats();
        assert!(stats.held <= MAX_LEASES && stats.key_bytes <= MAX_KEY_BYTES);
        assert_eq!(stats.held + stats.dropped as usize, count);
        assert!(fill(&store, &key(count - 1), "v", tokens[count - 1]));
        options.clock.advance(MINUTE);
        store.dataset().tick();
        let stats = store.dataset().lease_stats();
        assert_eq!((stats.held, stats.key_bytes), (0, 0));
    }
}

#[test]
fn a_crash_takes_a_sliding_expiry_back_to_the_last_write_or_snapshot() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Fsync));
    let store = open(&disk, &options).unwrap();
    let extend = |minutes| {
        let (before, extend_ttl) = (disk.operations(), Some(minutes * MINUTE));
        let options = Some(GetOptions { extend_ttl, ..Default::default() }.into());
        store.run([Op::Get { key: "n".into(), options }]);
        assert_eq!(disk.operations(), before, "a get writes nothing");
    };
    let after_crash = || {
        let dataset = open(&disk.after_kill(), &options).unwrap().dataset();
        dataset.clock().remaining(dataset.peek("n").unwrap().deadline).unwrap()
    };
    let increment =
        Op::Increment { key: "n".into(), delta: 1, ttl: Some(MINUTE), if_present: false };
    store.run([increment.clone()]);
    extend(2);
    assert_eq!(after_crash(), MINUTE);
    store.run([increment]);
    assert_eq!(after_crash(), 2 * MINUTE);
    store.save().unwrap();
    extend(3);
    assert!(store.files.have_unsaved_changes().unwrap());
    store.save().unwrap();
    extend(4);
    assert_eq!(after_crash(), 3 * MINUTE);
}

/// A crash could come before the journal was cut back, and the fill would then win.
#[test]
fn a_fill_that_its_own_group_voids_is_never_journalled() {
    let unmet = put_if("k", "v", Condition::Present);
    let increment = Op::Increment { key: "k".into(), delta: 1, ttl: None, if_present: false };
    for write in [put("k", "new"), remove("k"), unmet, increment] {
        let store = store(JournalMode::Write);
        let lease = Condition::Lease(store.lease("k", MINUTE).unwrap());
        let ops = [write, put_if("k", "stale", lease)];
        let plan = plan(&store.dataset(), &ops, usize::MAX);
        let effect = &plan.steps[1].decision.as_ref().unwrap().effect;
        assert!(matches!(effect, Ok(Effect::Nothing | Effect::Remove)), "{ops:?}");
    }
}

#[test]
fn a_write_journals_an_extension_that_came_earlier_in_its_group() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Write));
    let increment =
        Op::Increment { key: "n".into(), delta: 1, ttl: Some(MINUTE), if_present: false };
    let extend = Some(GetOptions { extend_ttl: Some(2 * MINUTE), ..Default::default() }.into());
    let extend = Op::Get { key: "n".into(), options: extend };
    open(&disk, &options).unwrap().run([increment.clone(), extend, increment]);
    let dataset = open(&disk.after_kill(), &options).unwrap().dataset();
    assert_eq!(dataset.clock().remaining(dataset.peek("n").unwrap().deadline), Some(2 * MINUTE));
}

#[test]
fn ttl_changes_do_not_copy_a_value_into_one_append_without_end() {
    let store = store(JournalMode::Write);
    let mut ops = vec![put("k", &"v".repeat(1 << 20))];
    ops.resize(50, set_ttl("k", None));
    assert!(plan(&store.dataset(), &ops, usize::MAX).batch.len() < 10 << 20);
}

#[test]
fn leases_whose_time_is_up_make_room_before_one_that_stands() {
    let options = options(JournalMode::Off);
    let store = open(&SimulatedDisk::default(), &options).unwrap();
    let token = store.lease("k", MINUTE).unwrap();
    for number in 0..2 * MAX_KEY_BYTES / MAX_KEY_LEN {
        store.lease(&format!("{number:0MAX_KEY_LEN$}"), Duration::from_millis(1));
        options.clock.advance(Duration::from_millis(1));
    }
    assert!(fill(&store, "k", "v", token));
}
