//! Invalidations whose entries are still being removed, beside other calls. `model` has their answers.

use std::collections::BTreeMap;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};
use std::time::Duration;

use rand::prelude::*;

use crate::cache::{LimitChange, Policy};
use crate::persist::disk::SimulatedDisk;
use crate::persist::tags::TagList;
use crate::slot::SlotSet;
use crate::store::test_support::*;
use crate::store::*;

const MINUTE: Duration = Duration::from_secs(60);

fn fill(store: &Store, key: &str, token: LeaseToken, tags: &[&str]) -> bool {
    let (record, condition) = (tagged_record(key, "1", tags), Some(Condition::Lease(token)));
    store.execute_one(Op::Put { record, ttl: None, keep_ttl: false, condition }).applied
}

#[test]
fn invalidated_entries_make_room_before_any_live_one_is_evicted() {
    for (mode, policy) in
        MODES.into_iter().flat_map(|it| [(it, Policy::Lru), (it, Policy::TinyLfu)])
    {
        for is_by_weight in [false, true] {
            let options = Options { policy: Some(policy), ..options(mode) };
            let store = open(&SimulatedDisk::default(), &options).unwrap();
            store.run((1000..2000).map(|key| put(&format!("live{key}"), "1")));
            store.run((1000..4000).map(|key| put_tagged(&format!("dead{key}"), "1", &["t"])));
            let limits = LimitChange {
                max_capacity: (!is_by_weight).then_some(4000),
                max_weight: is_by_weight.then(|| store.dataset().used_bytes()),
            };
            store.resize(limits, &Caller::default()).unwrap();
            let puts = (1000..4000).map(|key| put_tagged(&format!("next{key}"), "1", &["t"]));
            store.run([invalidate(&["t"])].into_iter().chain(puts));
            let contents = store.contents();
            assert!(contents.len() == 4000 && !contents.iter().any(|it| it.starts_with("dead")));
            assert_eq!(store.dataset().stats().counters.evictions, 0, "{mode:?}, {policy:?}");
        }
    }
}

#[test]
fn invalidations_in_some_slots_spare_the_others_however_they_overlap() {
    for (seed, mode) in (0..).zip(MODES) {
        let (store, mut random) = (store(mode), SmallRng::seed_from_u64(seed));
        let (mut expected, count) = (BTreeMap::new(), 3.try_into().unwrap());
        for _ in 0..20 {
            let mut ops = Vec::new();
            for _ in 0..300 {
                let (key, tag) =
                    (random.random_range(0..200), ["a", "b"][random.random_range(0..2)]);
                if key >= 10 {
                    expected.insert(key.to_string(), tag);
                    ops.push(put_tagged(&key.to_string(), "1", &[tag]));
                    continue;
                }
                let slots = SlotSet::new(count, (0..3).filter(|slot| key >> slot & 1 == 1));
                expected.retain(|key, own| *own != tag || !slots.has_key(key));
                let (tags, scope) = (TagList::new(&[tag]), Scope::new(slots));
                ops.push(Op::Invalidate {
                    tags: tags.unwrap().unwrap(),
                    scope: Some(scope.into()),
                });
            }
            store.run(ops);
            for key in (10..200).map(|key| key.to_string()) {
                let found = store.execute_one(get(&key)).found;
                assert_eq!(found.is_some(), expected.contains_key(&key), "{mode:?}, {key}");
            }
            assert_eq!(store.contents().len(), expected.len());
        }
    }
}

#[test]
fn their_memory_comes_back_with_no_further_call() {
    let store = store(JournalMode::Off);
    store.run((0..5000).map(|key| put_tagged(&key.to_string(), "1", &["all", &key.to_string()])));
    store.run([invalidate(&["all"])]);
    let (dataset, start) = (store.dataset(), std::time::Instant::now());
    while dataset.tags.is_pending() {
        assert!(start.elapsed() < MINUTE, "{} are left", dataset.len());
        std::thread::yield_now();
    }
    assert_eq!((dataset.cache.weight(), dataset.tags.len()), (0, 0));
}

#[test]
fn the_index_forgets_an_entry_however_it_leaves() {
    let ways: [fn(&Store); 7] = [
        |it| _ = it.run([remove("a")]),
        |it| _ = it.run([put("a", "2")]),
        |it| _ = it.run([put("b", "1")]),
        |it| _ = it.run([invalidate(&["u"])]),
        |it| _ = it.clear(&KeyFilter::default(), &Caller::default()),
        |it| _ = it.clear(&KeyFilter { prefix: "a".into(), slots: None }, &Caller::default()),
        |it| {
            it.run([set_ttl("a", 1)]);
            it.dataset().clock().advance(MINUTE);
            it.dataset().cache.reclaim_expired();
        },
    ];
    for (index, leave) in ways.into_iter().enumerate() {
        let limits = LimitChange { max_capacity: Some(1), max_weight: None };
        let options = Options { limits, ..options(MODES[index % 3]) };
        let store = open(&SimulatedDisk::default(), &options).unwrap();
        store.run([put_tagged("a", "1", &["t", "u"])]);
        assert!(store.dataset().has_tags());
        leave(&store);
        store.dataset().finish_removals();
        assert!(!store.dataset().has_tags(), "way {index}");
    }
}

#[test]
fn invalidations_that_no_longer_fit_their_budget_only_cost_old_loads() {
    let store = store(JournalMode::Off);
    let dataset = store.dataset();
    let budget = dataset.leases.budget();
    budget.set_limit(40_000);
    let [tagged, plain] = ["a", "b"].map(|key| store.lease(key, MINUTE).unwrap());
    store.run((0..5000).map(|tag| invalidate(&[&tag.to_string()])));
    assert!(budget.used() <= budget.limit());
    let late = store.lease("c", MINUTE).unwrap();
    assert!(!fill(&store, "a", tagged, &["0"]));
    assert!(fill(&store, "b", plain, &[]) && fill(&store, "c", late, &["0"]));
    store.dataset().tick();
    assert_eq!(budget.used(), 0);
}

/// Loaders cache a version of a row that a writer keeps changing, and then invalidates.
#[test]
fn no_read_is_older_than_an_invalidation_that_has_returned() {
    for mode in MODES {
        let (disk, options) = (SimulatedDisk::default(), options(mode));
        let store = open(&disk, &options).unwrap();
        let [row, invalidated, hits] = [0; 3].map(AtomicU64::new);
        let is_over = AtomicBool::new(false);
        let version = |record: &Record| -> u64 {
            str::from_utf8(record.value().unwrap()).unwrap().parse().unwrap()
        };
        let read = |key: &str| {
            let least = invalidated.load(SeqCst);
            if let Some(found) = store.execute_one(get(key)).found {
                assert!(version(&found.record) >= least);
                hits.fetch_add(1, SeqCst);
            } else if let Some(token) = store.lease(key, MINUTE) {
                let record = tagged_record(key, &row.load(SeqCst).to_string(), &["row", key]);
                let condition = Some(Condition::Lease(token));
                store.execute_one(Op::Put { record, ttl: None, keep_ttl: false, condition });
            }
        };
        std::thread::scope(|scope| {
            let readers = [(); 2].map(|()| {
                let keys = (0..20).cycle().take_while(|_| !is_over.load(SeqCst));
                scope.spawn(|| keys.for_each(|key| read(&key.to_string())))
            });
            for next in 1..=60 {
                let before = hits.load(SeqCst);
                while hits.load(SeqCst) < before + 5 && !readers.iter().any(|it| it.is_finished()) {
                    std::thread::yield_now();
                }
                row.store(next, SeqCst);
                store.execute_one(invalidate(&["row"]));
                invalidated.store(next, SeqCst);
                if next % 10 == 1 {
                    store.save().unwrap();
                }
            }
            is_over.store(true, SeqCst);
        });
        let least = if mode == JournalMode::Off { 51 } else { 60 };
        let restarted = open(&disk.after_kill(), &options).unwrap().dataset();
        assert!(
            restarted
                .list(Default::default(), &Default::default())
                .all(|it| version(&it.data) >= least)
        );
    }
}

#[test]
fn the_first_tagged_write_does_not_fail_a_restore_that_is_under_way() {
    let disk = SimulatedDisk::default();
    let store = std::sync::Arc::new(open(&disk, &options(JournalMode::Write)).unwrap());
    assert!(store.run([put("saved", "1")]) && store.save().is_ok());
    let (served, is_first) = (store.clone(), AtomicBool::new(true));
    disk.during_writes(move || {
        _ = is_first.swap(false, SeqCst) && served.run([invalidate(&["t"])])
    });
    store.restore("", &Caller::default()).unwrap();
    assert_eq!(open(&disk.after_kill(), store.options()).unwrap().contents(), ["saved=1"]);
}

#[test]
fn once_the_tags_are_gone_a_save_goes_back_to_the_earlier_formats() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Write));
    let store = open(&disk, &options).unwrap();
    for (op, versions) in [(put_tagged("a", "1", &["t"]), [5, 3]), (remove("a"), [1, 2])] {
        assert!(store.run([op]) && store.save().is_ok());
        let newest = |kind| disk.names().into_iter().filter(|it| it.starts_with(kind)).max();
        assert_eq!(
            ["snapshot", "journal"].map(|kind| disk.bytes(&newest(kind).unwrap())[8]),
            versions
        );
    }
}
