//! A failure at each write, sync and rename in turn, and then a kill or a loss of power.

use std::time::Duration;

use rand::prelude::*;

use super::test_support::{open, options, put, remove};
use super::{Condition, JournalMode, KeyFilter, Op, Store};
use crate::cache::{LimitChange, Limits};
use crate::persist::disk::SimulatedDisk;

type State = (Vec<String>, Limits);

fn state(store: &Store) -> State {
    let mut contents = store.contents();
    contents.sort();
    (contents, store.dataset().cache.raw().limits())
}

/// Each returns whether it was acknowledged.
const STEPS: [fn(&Store) -> bool; 16] = [
    |it| it.run([put("a", "1"), put("b", "1"), put("x/1", "1")]),
    |it| it.save().is_ok(),
    |it| it.run([put("a", "2"), remove("b")]),
    |it| it.run([Op::SetTtl { key: "a".into(), ttl: Some(Duration::from_secs(9)) }]),
    |it| it.resize(LimitChange { max_capacity: Some(50), max_weight: None }).is_ok(),
    |it| it.save().is_ok(),
    |it| {
        it.run([put("c", "1"), Op::Remove { key: "c".into(), condition: Some(Condition::Present) }])
    },
    |it| it.clear(&KeyFilter { prefix: "x/".into(), slots: None }).is_ok(),
    |it| it.run([put("d", "1")]),
    |it| it.list_snapshots().unwrap().pop().is_some_and(|oldest| it.restore(&oldest.name).is_ok()),
    |it| it.run([put("e", "1")]),
    |it| it.save().is_ok(),
    |it| it.clear(&KeyFilter::default()).is_ok(),
    |it| it.run([put("f", "1")]),
    |it| it.save().is_ok(),
    |it| it.run([put("f", "2")]),
];

/// What a step would do, were it to succeed on a copy of the disk.
fn state_if_it_succeeds(disk: &SimulatedDisk, step: fn(&Store) -> bool) -> State {
    let store = open(&disk.after_kill(), &options(JournalMode::Write)).unwrap();
    step(&store);
    state(&store)
}

/// Fails `length` operations in a row, starting at each in turn, and crashes after every step.
fn sweep(mode: JournalMode, length: u64) {
    let mut random = StdRng::seed_from_u64(length);
    let options = options(mode);
    for first in 0.. {
        let disk = SimulatedDisk::default();
        disk.fail(first..first + length);
        let Ok(store) = open(&disk, &options) else {
            assert_eq!(
                open(&disk.after_power_loss(&mut random), &options).unwrap().contents(),
                [""; 0]
            );
            continue;
        };
        // A refused step may survive a crash for as long as the disk also refuses to undo it.
        let mut in_doubt = Vec::new();
        for (index, step) in STEPS.into_iter().enumerate() {
            let (before, if_applied) = (state(&store), state_if_it_succeeds(&disk, step));
            if step(&store) {
                in_doubt.clear();
            } else {
                assert_eq!(state(&store), before, "refused step {index} changed something");
                in_doubt.extend((length > 1).then_some(if_applied));
            }
            let mut crashes = vec![disk.after_kill()];
            if mode == JournalMode::Fsync {
                crashes.extend((0..3).map(|_| disk.after_power_loss(&mut random)));
            }
            for crashed in crashes {
                let found = state(&open(&crashed, &options).unwrap());
                let context =
                    format!("failing from {first}, after step {index}: {:?}", crashed.names());
                assert!(found == state(&store) || in_doubt.contains(&found), "{found:?} {context}");
            }
        }
        if first >= disk.operations() {
            assert!(first > 60, "the steps use the disk");
            return;
        }
        disk.fail(0..0);
        assert!(store.run([put("z", "1")]) && store.save().is_ok(), "it recovers with the disk");
        assert_eq!(
            open(&disk.after_power_loss(&mut random), &options).unwrap().contents(),
            store.contents()
        );
    }
}

#[test]
fn one_failure_anywhere_loses_and_invents_nothing() {
    sweep(JournalMode::Write, 1);
    sweep(JournalMode::Fsync, 1);
}

#[test]
fn a_run_of_failures_loses_no_acknowledged_change() {
    for length in [2, 3, 7] {
        sweep(JournalMode::Fsync, length);
    }
}

/// Failing everything from one operation on is the same as crashing there.
#[test]
fn a_crash_at_any_operation_loses_no_acknowledged_change() {
    sweep(JournalMode::Write, 1 << 40);
    sweep(JournalMode::Fsync, 1 << 40);
}

#[test]
fn a_crash_during_recovery_loses_nothing() {
    let (mut random, disk) = (StdRng::seed_from_u64(1), SimulatedDisk::default());
    let store = open(&disk, &options(JournalMode::Fsync)).unwrap();
    assert!(STEPS.iter().all(|step| step(&store)));
    let segment = disk.names().into_iter().rfind(|name| name.starts_with("journal")).unwrap();
    disk.edit(&segment, |bytes| bytes.extend([7; 9]));
    for first in 0..20 {
        let disk = disk.after_kill();
        disk.fail(first..u64::MAX);
        let _ = open(&disk, &options(JournalMode::Fsync));
        let recovered =
            open(&disk.after_power_loss(&mut random), &options(JournalMode::Fsync)).unwrap();
        assert_eq!(state(&recovered), state(&store), "failing from {first}");
    }
}

#[test]
fn a_snapshot_that_was_copied_in_is_synced_before_writes_rely_on_it() {
    let (mut random, options) = (StdRng::seed_from_u64(1), options(JournalMode::Fsync));
    let (old, disk) = (SimulatedDisk::default(), SimulatedDisk::default());
    let store = open(&old, &options).unwrap();
    store.run([put("a", "1")]);
    disk.copy_in("snapshot-1.wcs", &old.bytes(&store.save().unwrap().name));
    open(&disk, &options).unwrap().run([put("b", "1")]);
    for _ in 0..8 {
        let store = open(&disk.after_power_loss(&mut random), &options).unwrap();
        assert_eq!(store.contents(), ["b=1", "a=1"]);
    }
}

#[test]
fn without_a_journal_a_failed_save_keeps_the_earlier_snapshot() {
    let (mut random, options) = (StdRng::seed_from_u64(1), options(JournalMode::Off));
    for offset in 0.. {
        let disk = SimulatedDisk::default();
        let store = open(&disk, &options).unwrap();
        assert!(store.run([put("a", "1")]) && store.save().is_ok() && store.run([put("a", "2")]));
        disk.fail(disk.operations() + offset..u64::MAX);
        let saved = store.save().is_ok();
        assert_eq!(store.save_status().error.is_none(), saved);
        assert_eq!(store.has_unsaved_changes(), !saved);
        for _ in 0..8 {
            let crashed = disk.after_power_loss(&mut random);
            let contents = open(&crashed, &options).unwrap().contents();
            assert!(
                contents == ["a=2"] || !saved && contents == ["a=1"],
                "{contents:?} at {offset}"
            );
            assert!(
                crashed.names().iter().all(|name| name.ends_with(".wcs")),
                "{:?}",
                crashed.names()
            );
        }
        if saved {
            assert!(offset > 5);
            return;
        }
    }
}
