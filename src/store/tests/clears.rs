//! Calls during a clear, and calls whose callers have left.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};

use rand::prelude::*;

use crate::cache::LimitChange;
use crate::persist::disk::SimulatedDisk;
use crate::store::test_support::*;
use crate::store::*;

fn under(prefix: &str) -> KeyFilter {
    KeyFilter { prefix: prefix.into(), slots: None }
}

#[test]
fn a_clear_that_is_still_removing_answers_as_one_that_has_finished() {
    for seed in 0..60 {
        let (mut random, mode) = (StdRng::seed_from_u64(seed), MODES[seed as usize % 3]);
        let (slow, quick, prefix) = (store(mode), store(mode), ["1", ""][seed as usize % 2]);
        let mut run_both = |count| {
            for _ in 0..count {
                let key = random.random_range(0..60).to_string();
                let op = match random.random_range(0..6) {
                    0 => put(&key, &random.random::<u8>().to_string()),
                    1 => put_if(&key, "1", Condition::Absent),
                    2 => Op::Increment { key, delta: 1, ttl: None, if_present: false },
                    3 => set_ttl(&key, 60),
                    4 => Op::Peek { key },
                    _ => get(&key),
                };
                let [slow, quick] = [&slow, &quick].map(|store| {
                    let outcome = store.execute_now(vec![op.clone()]).unwrap().remove(0).unwrap();
                    (outcome.applied, outcome.found.map(|it| it.record.as_ref().to_vec()))
                });
                assert_eq!(slow, quick, "seed {seed}: {op:?}");
            }
        };
        run_both(300);
        let (dataset, removed) =
            (slow.dataset(), quick.clear(&under(prefix), &Caller::default()).unwrap());
        let clear = dataset.begin_clear(under(prefix));
        run_both(40);
        if seed % 4 < 2 {
            assert_eq!(slow.contents(), quick.contents(), "seed {seed}");
        }
        assert_eq!(dataset.finish_clear(&clear), removed, "seed {seed}");
        assert_eq!(slow.contents(), quick.contents(), "seed {seed}");
    }
}

#[tokio::test]
async fn nothing_is_begun_or_journalled_for_a_caller_that_has_left() {
    for mode in MODES {
        let (disk, options) = (SimulatedDisk::default(), options(mode));
        let (store, left) = (open(&disk, &options).unwrap().start(), Caller::new(|| true));
        assert!(
            store.run([put("a", "saved")]) && store.save().is_ok() && store.run([put("b", "1")])
        );
        let (mut late, mut wanted) = (vec![put("a", "late")], vec![put("c", "1")]);
        // With a journal, the two share a group.
        let (late, wanted) = tokio::join!(
            store.execute(&mut late, None, left.clone()),
            store.execute(&mut wanted, None, Caller::default())
        );
        let shrink = LimitChange { max_capacity: Some(1), max_weight: None };
        let errors = [
            late.err(),
            store.clear(&under(""), &left).err(),
            store.resize(shrink, &left).err(),
            store.restore("", &left).err(),
        ];
        assert!(errors.iter().all(|it| matches!(it, Some(StoreError::Abandoned))), "{errors:?}");
        assert!(wanted.is_ok());
        assert_eq!(store.contents(), ["c=1", "b=1", "a=saved"]);
        if mode != JournalMode::Off {
            assert_eq!(open(&disk.after_kill(), &options).unwrap().contents(), store.contents());
        }
    }
}

#[test]
fn a_restore_whose_caller_leaves_while_it_is_journalled_changes_nothing() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Fsync));
    let (store, has_left) = (open(&disk, &options).unwrap(), Arc::new(AtomicBool::new(false)));
    assert!(store.save().is_ok() && store.run([put("a", "later")]));
    let leaves = has_left.clone();
    disk.during_writes(move || leaves.store(true, SeqCst));
    let restored = store.restore("", &Caller::new(move || has_left.load(SeqCst)));
    assert!(matches!(restored, Err(StoreError::Abandoned)));
    assert_eq!(store.contents(), ["a=later"]);
    assert_eq!(open(&disk.after_kill(), &options).unwrap().contents(), ["a=later"]);
}
