//! A failure at each write, sync and rename in turn, and then a kill or a loss of power.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use rand::prelude::*;

use crate::cache::{LimitChange, Limits};
use crate::persist::disk::SimulatedDisk;
use crate::store::test_support::*;
use crate::store::*;

type State = (Vec<String>, Limits);

fn state(store: &Store) -> State {
    let mut contents = store.contents();
    contents.sort();
    (contents, store.dataset().cache.raw().limits())
}

fn after_power_loss(disk: &SimulatedDisk, options: &Options, random: &mut StdRng) -> Vec<String> {
    open(&disk.after_power_loss(random), options).unwrap().contents()
}

#[track_caller]
fn assert_power_loss_leaves(disk: &SimulatedDisk, options: &Options, contents: &[&str]) {
    let mut random = StdRng::seed_from_u64(1);
    for _ in 0..8 {
        assert_eq!(after_power_loss(disk, options, &mut random), contents);
    }
}

/// Each returns whether it was acknowledged.
const STEPS: [fn(&Store) -> bool; 24] = [
    |it| it.run([put("a", "1"), put("b", "1"), put("x/1", "1")]),
    |it| it.save().is_ok(),
    |it| it.run([put("a", "2"), remove("b")]),
    |it| it.run([set_ttl("a", 9)]),
    |it| {
        it.resize(LimitChange { max_capacity: Some(50), max_weight: None }, &Caller::default())
            .is_ok()
    },
    |it| it.save().is_ok(),
    |it| it.run([put("c", "1")]),
    |it| it.run([Op::Remove { key: "c".into(), condition: Some(Condition::Present) }]),
    |it| it.clear(&KeyFilter { prefix: "x/".into(), slots: None }, &Caller::default()).is_ok(),
    |it| it.run([put("d", "1"), put_tagged("t", "1", &["t"]), put_tagged("u", "1", &["t", "u"])]),
    |it| it.run([invalidate(&["u"])]),
    |it| it.files.journal.sync().is_ok(),
    |it| {
        it.files
            .snapshots
            .list()
            .unwrap()
            .pop()
            .is_some_and(|oldest| it.restore(&oldest.name, &Caller::default()).is_ok())
    },
    |it| it.run([put("e", "1"), put_tagged("t", "2", &["t"])]),
    |it| it.save().is_ok(),
    |it| it.run([invalidate(&["t"])]),
    |it| it.run([put_tagged("u", "2", &["t"])]),
    |it| it.clear(&KeyFilter::default(), &Caller::default()).is_ok(),
    |it| it.run([put("f", "1")]),
    |it| it.save().is_ok(),
    |it| it.run([put("f", "2")]),
    |it| {
        it.resize(LimitChange { max_capacity: Some(1), max_weight: None }, &Caller::default())
            .is_ok()
    },
    |it| it.files.journal.sync().is_ok(),
    |it| it.run([put("f", "3")]),
];

/// What a step would do, were it to succeed on a copy of the disk.
fn state_if_it_succeeds(
    disk: &SimulatedDisk,
    options: &Options,
    step: fn(&Store) -> bool,
) -> State {
    let store = open(&disk.after_kill(), options).unwrap();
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
            assert_eq!(after_power_loss(&disk, &options, &mut random), [""; 0]);
            continue;
        };
        // A refused step may survive a crash for as long as the disk also refuses to undo it.
        let mut in_doubt = Vec::new();
        // What a loss of power may go back to: any state since the last sync.
        let mut since_sync = vec![state(&store)];
        for (index, step) in STEPS.into_iter().enumerate() {
            let (before, if_applied) = (state(&store), state_if_it_succeeds(&disk, &options, step));
            let (saves, done) = (store.files.snapshots.status().saves, step(&store));
            if !done {
                assert_eq!(state(&store), before, "refused step {index} changed something");
                in_doubt.extend((length > 1).then_some(if_applied));
            } else if state(&store) != before {
                in_doubt.clear();
            }
            if mode == JournalMode::Fsync {
                since_sync.clear();
            } else if store.files.snapshots.status().saves > saves {
                since_sync = vec![before];
            }
            since_sync.push(state(&store));
            let mut crashes = vec![(disk.after_kill(), &since_sync[since_sync.len() - 1..])];
            crashes.extend((0..3).map(|_| (disk.after_power_loss(&mut random), &since_sync[..])));
            for (crashed, allowed) in crashes {
                let (names, found) = (crashed.names(), state(&open(&crashed, &options).unwrap()));
                assert!(
                    allowed.contains(&found) || in_doubt.contains(&found),
                    "{found:?} under {mode:?}, failing from {first}, after step {index}: {names:?}"
                );
            }
        }
        if first >= disk.operations() {
            assert!(first > 60, "the steps use the disk");
            return;
        }
        disk.fail(0..0);
        options.clock.advance(Duration::from_secs(2));
        assert!(store.run([put("z", "1")]) && store.save().is_ok(), "it recovers with the disk");
        assert_eq!(after_power_loss(&disk, &options, &mut random), store.contents());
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
        sweep(JournalMode::Write, length);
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
fn in_write_mode_a_loss_of_power_costs_only_what_came_after_the_last_sync() {
    let (mut random, options) = (StdRng::seed_from_u64(1), options(JournalMode::Write));
    let mut disk = SimulatedDisk::default();
    let (mut store, mut count, mut synced) = (open(&disk, &options).unwrap(), 0, 0);
    let mut losses = 0;
    for _ in 0..3000 {
        match random.random_range(0..100) {
            0 => synced = store.save().map(|_| count).unwrap(),
            1..5 => {
                disk = disk.after_power_loss(&mut random);
                store = open(&disk, &options).unwrap();
                let kept = store.contents().len();
                assert!((synced..=count).contains(&kept), "{kept}, not {synced} to {count}");
                assert!((0..kept).rev().map(|key| format!("{key}=1")).eq(store.contents()));
                assert!(!disk.names().concat().contains("damaged"));
                losses += count - kept;
                (count, synced) = (kept, kept);
            }
            5..10 => {
                options.clock.advance(Duration::from_secs(1));
                assert_eq!(store.files.journal.sync_is_due(), count > synced);
                synced = store.files.journal.sync().map(|()| count).unwrap();
            }
            _ => count += usize::from(store.run([put(&count.to_string(), "1")])),
        }
    }
    assert!(losses > 100 && count > 1000, "{losses} {count}");
}

#[test]
fn a_segment_is_synced_before_the_next_names_its_length() {
    let options = options(JournalMode::Write);
    let disk = SimulatedDisk::default();
    let store = open(&disk, &options).unwrap();
    store.run([put("a", "1")]);
    // Unlike a save, this starts a segment with no sync of its own.
    disk.copy_in("snapshot-99.wcs", b"");
    store.run([remove("other")]);
    assert_power_loss_leaves(&disk, &options, &["a=1"]);
}

#[test]
fn changes_made_during_a_save_are_synced_before_its_snapshot() {
    let options = options(JournalMode::Write);
    let disk = SimulatedDisk::default();
    let store = Arc::new(open(&disk, &options).unwrap());
    let (watched, writer, once) = (disk.clone(), store.clone(), AtomicBool::new(true));
    disk.during_writes(move || {
        if watched.names().concat().contains(".wcs.tmp") && once.swap(false, Relaxed) {
            writer.run([put("a", "1")]);
        }
    });
    store.save().unwrap();
    assert_power_loss_leaves(&disk, &options, &["a=1"]);
}

#[test]
fn a_wrong_guess_stays_taken_back_after_a_loss_of_power() {
    let mut options = options(JournalMode::Write);
    options.limits.max_capacity = Some(2);
    let disk = SimulatedDisk::default();
    let store = open(&disk, &options).unwrap();
    store.run([put("a", "1"), put("b", "1")]);
    store.run([put("c", "1"), set_ttl("a", None)]);
    assert_power_loss_leaves(&disk, &options, &["c=1", "b=1"]);
}

#[test]
fn a_failed_sync_of_acknowledged_changes_is_made_good_by_a_snapshot() {
    let (mut random, options) = (StdRng::seed_from_u64(1), options(JournalMode::Write));
    let disk = SimulatedDisk::default();
    let store = open(&disk, &options).unwrap();
    store.run([put("a", &"1".repeat(100))]);
    disk.fail(disk.operations()..disk.operations() + 1);
    assert!(store.files.journal.sync().is_err() && store.files.journal.sync().is_err());
    assert!(store.run([put("b", "1")]) && store.files.journal.sync().is_ok());
    assert_eq!(after_power_loss(&disk, &options, &mut random), store.contents());
}

#[test]
fn the_final_save_outlives_a_journal_that_fails_during_it() {
    let (mut random, options) = (StdRng::seed_from_u64(1), options(JournalMode::Write));
    let disk = SimulatedDisk::default();
    let store = open(&disk, &options).unwrap();
    store.run([put("a", &"1".repeat(100))]);
    disk.fail(disk.operations()..disk.operations() + 1);
    store.stop(&|| true).unwrap();
    assert_eq!(after_power_loss(&disk, &options, &mut random), store.contents());
}

#[test]
fn a_failure_while_a_wrong_guess_is_taken_back_leaves_what_was_answered() {
    let (mut random, mut options) = (StdRng::seed_from_u64(1), options(JournalMode::Fsync));
    options.limits.max_capacity = Some(2);
    for offset in 0..8 {
        let disk = SimulatedDisk::default();
        let store = open(&disk, &options).unwrap();
        store.run([put("a", "1"), put("b", "1")]);
        disk.fail(disk.operations() + offset..disk.operations() + offset + 1);
        store.run([put("c", "1"), set_ttl("a", None), put("d", "1")]);
        disk.fail(0..0);
        assert!(store.run([remove("other")]));
        assert_eq!(after_power_loss(&disk, &options, &mut random), store.contents(), "at {offset}");
    }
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
    let options = options(JournalMode::Fsync);
    let (old, disk) = (SimulatedDisk::default(), SimulatedDisk::default());
    let store = open(&old, &options).unwrap();
    store.run([put("a", "1")]);
    disk.copy_in("snapshot-1.wcs", &old.bytes(&store.save().unwrap().name));
    open(&disk, &options).unwrap().run([put("b", "1")]);
    assert_power_loss_leaves(&disk, &options, &["b=1", "a=1"]);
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
        assert_eq!(store.files.snapshots.status().error.is_none(), saved);
        assert_eq!(store.files.have_unsaved_changes(), Some(!saved));
        for _ in 0..8 {
            let crashed = disk.after_power_loss(&mut random);
            let contents = open(&crashed, &options).unwrap().contents();
            assert!(
                contents == ["a=2"] || !saved && contents == ["a=1"],
                "{contents:?} at {offset}"
            );
            assert!(
                crashed.names().iter().all(|name| !name.ends_with(".tmp")),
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
