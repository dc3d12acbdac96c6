//! What a start makes of the files that it finds.

use std::time::Duration;

use crate::cache::LimitChange;
use crate::persist::disk::{Disk, SimulatedDisk};
use crate::store::test_support::*;
use crate::store::*;

/// Written by each format version and never rewritten: every later release must replay them.
const GOLDEN: [&[u8]; 2] = [
    include_bytes!("../../../tests/golden/journal-v1.wcj"),
    include_bytes!("../../../tests/golden/journal-v2.wcj"),
];
/// Where the two sync marks lie in a segment.
const MARKS: std::ops::Range<usize> = 49..113;
const FIRST_SEGMENT: &str = "journal-0000000001.wcj";

fn journalled() -> (SimulatedDisk, Store) {
    let disk = SimulatedDisk::default();
    (disk.clone(), open(&disk, &options(JournalMode::Write)).unwrap())
}

fn restart(disk: &SimulatedDisk) -> (SimulatedDisk, Store) {
    let disk = disk.after_kill();
    (disk.clone(), open(&disk, &options(JournalMode::Write)).unwrap())
}

fn resize(store: &Store, max_capacity: u64) {
    store
        .resize(
            LimitChange { max_capacity: Some(max_capacity), max_weight: None },
            &Caller::default(),
        )
        .unwrap();
}

#[test]
fn the_golden_journals_replay_whole() {
    for golden in GOLDEN {
        let disk = SimulatedDisk::default();
        disk.copy_in(FIRST_SEGMENT, golden);
        let (_, store) = restart(&disk);
        assert_eq!(store.contents(), ["timed=soon~", "null=null", "text=hello"]);
        assert_eq!(store.dataset().cache.max_capacity(), 10);
    }
}

#[test]
fn version_1_still_tells_a_torn_tail_from_damage_by_what_follows() {
    let restart_with = |bytes: &[u8]| {
        let disk = SimulatedDisk::default();
        disk.copy_in(FIRST_SEGMENT, bytes);
        restart(&disk).1.contents().len()
    };
    assert_eq!(restart_with(&[GOLDEN[0], &[7; 40]].concat()), 3);
    let mut damaged = GOLDEN[0].to_vec();
    damaged[120] ^= 1;
    assert_eq!(restart_with(&damaged), 0);
}

#[test]
fn a_hole_costs_the_latest_changes_if_it_was_never_synced_and_is_damage_if_it_was() {
    for is_synced in [false, true] {
        let (disk, store) = journalled();
        store.run([put("saved", "1")]);
        store.save().unwrap();
        let segment = "journal-0000000002.wcj";
        store.run([put("a", "1")]);
        let hole = disk.bytes(segment).len();
        (0..10).for_each(|_| _ = store.run([put("b", "1")]));
        if is_synced {
            store.files.journal.sync().unwrap();
        }
        disk.edit(segment, |bytes| bytes[hole..hole + 100].fill(0));
        let expected: &[_] = if is_synced { &[] } else { &["a=1", "saved=1"] };
        assert_eq!(restart(&disk).1.contents(), expected);
    }
}

#[test]
fn one_sync_mark_is_enough_and_none_is_damage() {
    let (disk, store) = journalled();
    store.run([put("a", "1")]);
    for (at, expected) in [(MARKS.start, 1), (MARKS.end - 1, 0)] {
        disk.edit(FIRST_SEGMENT, |bytes| bytes[at] ^= 1);
        assert_eq!(restart(&disk).1.contents().len(), expected);
    }
}

#[test]
fn a_tail_torn_or_zeroed_anywhere_is_cut_at_the_last_whole_record() {
    let (disk, store) = journalled();
    let len = |disk: &SimulatedDisk| disk.list().unwrap()[0].len as usize;
    store.run([put("a", "1")]);
    let whole = len(&disk);
    store.run([put("a", "2"), put("b", "2")]);
    // The last byte of this record is zero already.
    for (kept, zeros) in (whole..len(&disk) - 1).flat_map(|kept| [(kept, 0), (kept, 5000)]) {
        let torn = disk.after_kill();
        torn.edit(FIRST_SEGMENT, |bytes| *bytes = [&bytes[..kept], &vec![0; zeros]].concat());
        let (torn, store) = restart(&torn);
        assert_eq!((store.contents(), len(&torn)), (vec!["a=1".into()], whole), "{kept} {zeros}");
        store.run([put("c", "3")]);
        assert_eq!(restart(&torn).1.contents(), ["c=3", "a=1"]);
    }
}

#[test]
fn damage_in_the_middle_is_set_aside_and_serves_nothing_older() {
    let (disk, store) = journalled();
    store.run([put("a", "old")]);
    store.run([put("a", "new")]);
    let before_last = disk.list().unwrap()[0].len as usize;
    store.run([put("b", "1")]);
    let (disk, store) = restart(&disk);
    store.run([put("later", "1")]);
    for at in (0..MARKS.start).chain(MARKS.end..before_last) {
        let damaged = disk.after_kill();
        damaged.edit(FIRST_SEGMENT, |bytes| bytes[at] ^= 0x10);
        let (damaged, store) = restart(&damaged);
        assert_eq!(store.contents(), ["later=1"], "byte {at}");
        assert!(damaged.names().contains(&format!("{FIRST_SEGMENT}.damaged")));
        assert_eq!(restart(&damaged).1.contents(), ["later=1"]);
    }
}

#[test]
fn a_missing_or_shortened_segment_serves_nothing_older() {
    let (disk, store) = journalled();
    store.run([put("a", "old")]);
    let (disk, store) = restart(&disk);
    store.run([put("a", "new")]);
    let (disk, store) = restart(&disk);
    store.run([put("later", "1")]);
    let (missing, shortened) = (disk.after_kill(), disk.after_kill());
    missing.remove("journal-0000000002.wcj").unwrap();
    shortened.edit("journal-0000000002.wcj", |bytes| _ = bytes.pop());
    for disk in [missing, shortened] {
        let (disk, store) = restart(&disk);
        assert_eq!(store.contents(), ["later=1"]);
        assert_eq!(restart(&disk).1.contents(), ["later=1"]);
    }
}

#[test]
fn falling_back_to_an_older_snapshot_replays_everything_since() {
    let (disk, store) = journalled();
    store.run([put("a", "1"), put("b", "1")]);
    let oldest = store.save().unwrap();
    store.run([put("undone by the restore", "1")]);
    store.restore(&oldest.name, &Caller::default()).unwrap();
    store.run([put("a", "2"), remove("b")]);
    let newest = store.save().unwrap();
    store.run([put("c", "3")]);
    disk.edit(&newest.name, |bytes| bytes[80] ^= 1);
    let (disk, store) = restart(&disk);
    assert_eq!(store.contents(), ["c=3", "a=2"]);
    assert!(disk.names().contains(&format!("{}.damaged", newest.name)));
}

#[test]
fn a_large_journal_asks_for_a_snapshot_and_snapshots_retire_segments() {
    let (disk, store) = journalled();
    for round in 0..5 {
        assert!(!store.files.journal_is_large());
        (0..100).for_each(|_| _ = store.run([put("a", &round.to_string())]));
        assert!(store.files.journal_is_large());
        store.save().unwrap();
    }
    let kept = [
        "journal-0000000005.wcj",
        "journal-0000000006.wcj",
        "running",
        "snapshot-0000000005.wcs",
        "snapshot-0000000006.wcs",
    ];
    assert_eq!(disk.names(), kept);
}

#[test]
fn turning_the_journal_on_and_off_keeps_the_data() {
    let (mut disk, mut expected) = (SimulatedDisk::default(), Vec::new());
    use JournalMode::{Fsync, Off, Write};
    for (run, mode) in [Off, Write, Off, Fsync, Write, Off, Off].into_iter().enumerate() {
        let store = open(&disk, &options(mode)).unwrap();
        assert_eq!(store.contents(), expected);
        store.run([put(&run.to_string(), "1")]);
        expected.insert(0, format!("{run}=1"));
        if mode == Off {
            store.save().unwrap();
        }
        disk = disk.after_kill();
    }
}

#[test]
fn a_key_that_a_writer_found_evicted_does_not_return() {
    let writes = [
        remove("a"),
        Op::Remove { key: "a".into(), condition: Some(Condition::Present) },
        put_if("a", "new", Condition::Present),
        set_ttl("a", None),
    ];
    for write in writes {
        let (disk, store) = journalled();
        resize(&store, 2);
        // The get is not journalled, so a replay evicts "b" where the live cache evicted "a".
        store.run([put("b", "1"), put("a", "old"), get("b"), put("c", "1")]);
        assert_eq!(restart(&disk).1.contents(), ["c=1", "a=old"]);
        store.run([write]);
        assert_eq!(restart(&disk).1.contents(), ["c=1"]);
    }
}

#[test]
fn a_ttl_that_was_extended_outlives_its_first_deadline() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Write));
    let store = open(&disk, &options).unwrap();
    store.run([put("extended", "1"), set_ttl("extended", 5), put("shortened", "1")]);
    store.save().unwrap();
    store.run([set_ttl("extended", None), set_ttl("shortened", 5)]);
    options.clock.advance(Duration::from_secs(10));
    assert_eq!(open(&disk.after_kill(), &options).unwrap().contents(), ["extended=1"]);
}

#[test]
fn entries_older_than_the_age_limit_are_not_restored_but_the_limits_are() {
    for mode in [JournalMode::Off, JournalMode::Write] {
        let (disk, mut options) = (SimulatedDisk::default(), options(mode));
        options.max_snapshot_age = Some(Duration::from_secs(3600));
        let store = open(&disk, &options).unwrap();
        resize(&store, 7);
        store.run([put("a", "1")]);
        store.save().unwrap();
        for (wait, expected) in [(3000, 1), (3000, 0)] {
            options.clock.advance(Duration::from_secs(wait));
            let store = open(&disk.after_kill(), &options).unwrap();
            assert_eq!(
                (store.contents().len(), store.dataset().cache.max_capacity()),
                (expected, 7)
            );
        }
    }
}

#[test]
fn a_read_that_changes_the_order_is_an_unsaved_change() {
    let (disk, store) = journalled();
    store.run([put("a", "1"), put("b", "1")]);
    store.save().unwrap();
    assert!(!restart(&disk).1.files.have_unsaved_changes().unwrap());
    store.run([Op::Peek { key: "a".into() }, get("missing")]);
    assert!(!store.files.have_unsaved_changes().unwrap());
    store.run([get("a")]);
    assert!(store.files.have_unsaved_changes().unwrap());
}

#[test]
fn a_save_settles_a_large_journal_that_is_now_turned_off() {
    let (disk, store) = journalled();
    (0..100).for_each(|_| _ = store.run([put("a", "1")]));
    let store = open(&disk.after_kill(), &options(JournalMode::Off)).unwrap();
    store.save().unwrap();
    assert!(!store.files.journal_is_large());
}

#[test]
fn the_age_of_a_journal_is_that_of_its_last_change_however_it_is_copied_or_restarted() {
    let (mut disk, mut options) = (SimulatedDisk::default(), options(JournalMode::Write));
    options.max_snapshot_age = Some(Duration::from_secs(3600));
    options.clock.advance(Duration::from_secs(100_000));
    open(&disk, &options).unwrap().run([put("a", "1")]);
    for expected in [1, 1, 0] {
        options.clock.advance(Duration::from_secs(1500));
        disk = disk.after_kill();
        assert_eq!(open(&disk, &options).unwrap().contents().len(), expected);
    }
}

#[test]
fn a_bad_last_record_of_an_earlier_segment_is_kept_as_damage() {
    let (disk, store) = journalled();
    store.run([put("a", "1")]);
    let (disk, _) = restart(&disk);
    disk.edit(FIRST_SEGMENT, |bytes| *bytes.last_mut().unwrap() ^= 1);
    let len = disk.list().unwrap()[0].len;
    let aside = restart(&disk).0.list().unwrap().remove(0);
    assert_eq!((aside.name, aside.len), (format!("{FIRST_SEGMENT}.damaged"), len));
}

#[test]
fn the_limits_outlive_the_loss_of_every_snapshot() {
    let (disk, store) = journalled();
    resize(&store, 5);
    disk.remove(&store.save().unwrap().name).unwrap();
    assert_eq!(restart(&disk).1.dataset().cache.max_capacity(), 5);
}

#[test]
fn a_start_on_a_full_disk_serves_reads_and_then_writes_once_there_is_space() {
    let (disk, store) = journalled();
    store.run([put("a", "1")]);
    let counting = restart(&disk).0;
    let disk = disk.after_kill();
    // From the creation of the new segment: a file, four writes, a sync, a rename and a sync.
    // The marker then takes five.
    disk.fail(counting.operations() - 13..u64::MAX);
    let store = open(&disk, &options(JournalMode::Write)).unwrap();
    assert!(!store.run([put("b", "1")]) && store.run([get("a")]));
    disk.fail(0..0);
    assert!(store.run([put("c", "1")]));
    assert_eq!(restart(&disk).1.contents(), ["c=1", "a=1"]);
}

#[test]
fn a_clock_that_is_behind_revives_nothing_that_had_expired_by_the_journals_end() {
    let (disk, ahead) = (SimulatedDisk::default(), options(JournalMode::Fsync));
    ahead.clock.advance(Duration::from_secs(30 * 86_400));
    let store = open(&disk, &ahead).unwrap();
    let timed = |key: &str| [put(key, "1"), set_ttl(key, 2)];
    store.run(timed("saved"));
    store.save().unwrap();
    store.run(timed("journalled"));
    ahead.clock.advance(Duration::from_secs(10));
    store.run(timed("last"));
    assert_eq!(restart(&disk).1.contents(), ["last=1~"]);
}

#[test]
fn a_snapshot_copied_in_during_a_save_retires_nothing() {
    let (disk, mut options) = (SimulatedDisk::default(), options(JournalMode::Write));
    options.snapshot_keep = 1;
    let store = open(&disk, &options).unwrap();
    let backup = disk.bytes(&store.save().unwrap().name);
    store.run([put("a", "1")]);
    let copier = disk.clone();
    disk.during_writes(move || {
        if copier.names().last().is_some_and(|name| name.ends_with(".wcs.tmp")) {
            copier.copy_in("snapshot-99.wcs", &backup);
        }
    });
    store.save().unwrap();
    store.run([put("b", "1")]);
    assert!(disk.names().contains(&"snapshot-99.wcs".into()));
    assert_eq!(restart(&disk).1.contents(), ["b=1", "a=1"]);
}
