//! Copies that are made while the cache changes: for a stop, a take-over and a move.

use std::io::{self, Read, Write};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use rand::prelude::*;

use crate::cache::{LimitChange, Policy};
use crate::persist::disk::{Directory, SimulatedDisk};
use crate::persist::snapshot::{Reader, Rounds};
use crate::store::test_support::*;
use crate::store::*;

/// Keeps what it is sent, and calls `traffic` with the round's number whenever the store serves.
struct Recorder<F> {
    bytes: Vec<u8>,
    traffic: F,
    rounds: usize,
    is_last: bool,
    last_len: usize,
    kind: Rounds,
}

impl<F: FnMut(usize)> Write for Recorder<F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.is_last {
            self.last_len += bytes.len();
        } else {
            (self.traffic)(self.rounds);
        }
        self.bytes.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

impl<F: FnMut(usize)> CopyTarget for Recorder<F> {
    fn rounds(&self) -> Rounds {
        self.kind
    }

    fn settle(&mut self) -> io::Result<()> {
        self.rounds += 1;
        Ok(())
    }

    fn expect_last_round(&mut self, _: Duration) {
        self.is_last = true;
    }
}

fn recorder<F: FnMut(usize)>(traffic: F) -> Recorder<F> {
    Recorder {
        bytes: Vec::new(),
        traffic,
        rounds: 0,
        is_last: false,
        last_len: 0,
        kind: Rounds::ReadsAsKeys,
    }
}

impl CopySource for &[u8] {
    fn acknowledge(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Ends `old`, and returns the store that goes on in its directory.
fn take_over(
    old: &Store,
    disk: &SimulatedDisk,
    options: &Options,
    traffic: impl FnMut(usize),
) -> Store {
    let (mut recorder, now) = (recorder(traffic), options.clock.reading());
    let mut standstill = Standstill::reach(&[&old.files], &mut recorder, now).unwrap().remove(0);
    let factory = Factory::new(options.clone(), None);
    let copy =
        follow(&[&factory], &[Claim::default()], &mut &recorder.bytes[..], now).unwrap().remove(0);
    let files = standstill.files().unwrap().0;
    let new = Store::new(
        inherit(factory, copy.dataset, Directory::inherit(Arc::new(disk.clone())).into(), files)
            .unwrap(),
    );
    old.files.directory.release();
    standstill.close();
    new
}

fn random_traffic(store: &Store, random: &mut StdRng, count: usize) {
    for _ in 0..count {
        let most = random.random_range(1..400);
        let key = random.random_range(0..most).to_string();
        let ttl = random.random_bool(0.3).then(|| Duration::from_secs(random.random_range(1..40)));
        let value = random.random::<u64>().to_string().repeat(random.random_range(1..4));
        let tags = [0; 2].map(|_| random.random_range(0..30).to_string());
        let tags: Vec<_> =
            tags.iter().map(String::as_str).take(random.random_range(0..3)).collect();
        let record = tagged_record(&key, &value, &tags);
        let max_capacity = Some(random.random_range(60..200));
        // A store that is standing still refuses.
        let _ = match random.random_range(0..1000) {
            0..2 => store
                .clear(&KeyFilter { prefix: key[..1].into(), slots: None }, &Caller::default())
                .map(drop),
            2..5 => store
                .resize(LimitChange { max_capacity, max_weight: None }, &Caller::default())
                .map(drop),
            5..15 => {
                store.dataset().clock().advance(Duration::from_secs(1));
                Ok(())
            }
            15..25 if !tags.is_empty() => store.execute_now(vec![invalidate(&tags)]).map(drop),
            15..60 => store.execute_now(vec![remove(&key)]).map(drop),
            60..160 => store.execute_now(vec![Op::SetTtl { key, ttl }]).map(drop),
            160..560 => store
                .execute_now(vec![Op::Put { record, ttl, keep_ttl: false, condition: None }])
                .map(drop),
            _ => store.execute_now(vec![Op::Get { key, options: None }]).map(drop),
        };
    }
}

/// All but the frequencies, which are estimates that depend on the hash seed.
fn state(store: &Store) -> impl PartialEq + std::fmt::Debug + use<> {
    let listing = store.dataset().list(Default::default(), &Default::default());
    let settings = listing.read(|it| (it.limits, it.policy, it.window_share));
    let rest: Vec<_> =
        listing.map(|it| (it.expiry.deadline, it.hint.map(|hint| hint.segment))).collect();
    (settings, store.contents(), rest)
}

#[test]
fn a_copy_has_the_entries_order_deadlines_and_segments_of_the_original() {
    let mut most_rounds = 0;
    for seed in 0..120 {
        let (mut random, disk) = (StdRng::seed_from_u64(seed), SimulatedDisk::default());
        let options = options(MODES[seed as usize % 3]);
        let policy = Some([Policy::Lru, Policy::TinyLfu][seed as usize % 2]);
        let old = open(&disk, &Options { policy, ..options.clone() }).unwrap();
        random_traffic(&old, &mut random, 1500);
        let new = take_over(&old, &disk, &options, |round| {
            most_rounds = round.max(most_rounds);
            random_traffic(&old, &mut random, 40 >> round.min(4));
            // As its reaper would. Until then, they count towards their segments.
            old.dataset().cache.reclaim_expired();
        });
        assert_eq!(state(&new), state(&old), "seed {seed}");
        assert!(matches!(old.execute_now(vec![put("late", "1")]), Err(StoreError::Closed)));
        assert!(matches!(old.save(), Err(StoreError::Closed)));
    }
    assert!(most_rounds > 1, "no copy took several rounds");
}

/// With the copy's length.
fn copy_of(old: &Store, kind: Rounds, traffic: impl FnMut(usize)) -> io::Result<(Store, usize)> {
    let (mut recorder, options) = (Recorder { kind, ..recorder(traffic) }, old.files.options());
    let now = options.clock.reading();
    Standstill::reach(&[&old.files], &mut recorder, now)
        .map_err(io::Error::other)?
        .remove(0)
        .close();
    let new = open(&SimulatedDisk::default(), options).unwrap();
    arrive(&[&new.files], &[Claim::default()], &mut &recorder.bytes[..], now).unwrap();
    Ok((new, recorder.bytes.len()))
}

#[test]
fn a_read_sends_its_key_unless_the_reader_is_too_old_for_that() {
    for (kind, megabytes) in [(Rounds::ReadsAsKeys, 1), (Rounds::ReadsAsPuts, 2)] {
        let old = store(JournalMode::Off);
        old.run([put("large", &"1".repeat(1 << 20)), put("small", "1")]);
        let (new, len) =
            copy_of(&old, kind, |round| _ = round == 0 && old.run([get("large")])).unwrap();
        assert_eq!(len >> 20, megabytes);
        assert_eq!(state(&new), state(&old));
    }
}

#[test]
fn reads_never_spend_the_budget_of_a_copy_and_its_order_stays_exact() {
    for seed in 0..40 {
        let (mut random, old) = (StdRng::seed_from_u64(seed), store(MODES[seed as usize % 3]));
        let budget = &old.files.options().budgets.copies;
        budget.set_limit(80_000);
        old.run((0..1000).map(|key| put(&key.to_string(), "1")));
        let traffic = |round: usize| {
            for turn in 0..2000 >> round.min(11) {
                let key = random.random_range(0..1000).to_string();
                let written = format!("{}", turn % 5);
                old.run([if turn % 100 == 0 { put(&written, &key) } else { get(&key) }]);
            }
            assert!(budget.used() <= budget.limit());
        };
        let kind = [Rounds::ReadsAsKeys, Rounds::ReadsAsPuts][seed as usize % 2];
        let (new, _) = copy_of(&old, kind, traffic).unwrap();
        assert_eq!((state(&new), budget.used()), (state(&old), 0), "seed {seed}");
    }
}

#[test]
fn many_reads_that_were_not_noted_are_not_left_for_the_last_round() {
    let store = store(JournalMode::Off);
    store.files.options().budgets.copies.set_limit(1);
    store.run((0..5000).map(|key| put(&key.to_string(), "1")));
    let mut recorder =
        recorder(|round| _ = round == 0 && store.run((0..5000).map(|key| get(&key.to_string()))));
    drop(
        Standstill::reach(&[&store.files], &mut recorder, store.files.options().clock.reading())
            .unwrap(),
    );
    assert!(recorder.last_len < 1000, "{}", recorder.last_len);
}

#[test]
fn a_ttl_that_a_waiting_get_extends_is_copied_while_reads_are_not_noted() {
    let old = store(JournalMode::Off);
    old.files.options().budgets.copies.set_limit(1000);
    old.run([put("a", "1"), set_ttl("a", 1)]);
    let options = GetOptions {
        extend_ttl: Some(Duration::from_secs(60)),
        is_repeat: true,
        ..Default::default()
    };
    let extend = Op::Get { key: "a".into(), options: Some(options.into()) };
    let reads = || (0..100).map(|key| get(&key.to_string())).chain([extend.clone()]);
    let (new, _) =
        copy_of(&old, Rounds::ReadsAsKeys, |round| _ = round == 0 && old.run(reads())).unwrap();
    assert_eq!(state(&new), state(&old));
}

#[test]
fn clears_that_overlap_without_end_do_not_keep_a_copy_from_ending() {
    let old = store(JournalMode::Off);
    let (dataset, mut pending) = (old.dataset(), None);
    let traffic = |round| {
        assert!(round < 10, "it never ends");
        let is_held_off = dataset.clears.are_held_off.load(std::sync::atomic::Ordering::Relaxed);
        let next = (!is_held_off).then(|| dataset.begin_clear(KeyFilter::default()));
        std::mem::replace(&mut pending, next).map(|clear| dataset.finish_clear(&clear));
    };
    copy_of(&old, Rounds::ReadsAsKeys, traffic).unwrap();
    assert!(matches!(
        old.clear(&KeyFilter::default(), &Caller::default()),
        Err(StoreError::Closed)
    ));
}

#[test]
fn writes_that_spend_the_budget_end_the_copy_and_cost_no_entry() {
    let old = store(JournalMode::Off);
    let budget = &old.files.options().budgets.copies;
    budget.set_limit(4000);
    let traffic = |_| assert!(old.run((0..100).map(|key| put(&key.to_string(), "1"))));
    let error = copy_of(&old, Rounds::ReadsAsKeys, traffic).err().unwrap();
    assert!(error.to_string().contains("no more room in memory"), "{error}");
    assert_eq!((old.dataset().len(), budget.used(), budget.refusals()), (100, 0, 1));
    assert!(copy_of(&old, Rounds::ReadsAsKeys, |_| ()).is_ok());
}

#[test]
fn writes_are_slowed_as_the_budget_fills_and_only_a_stop_holds_them_for_good() {
    for holds_writes in [false, true] {
        let store = store(JournalMode::Off);
        let (keys, millis) = (&store.files.live.factory.changed_keys, Duration::from_millis);
        let fill = |count| store.run((0..count).map(|key| put(&format!("{key:020}"), "1")));
        let (read, write) = ([get("key")], [put("key", "1")]);
        keys.start(10_000, holds_writes, None);
        fill(50);
        assert!(!keys.holds_up(&write, millis(0)));
        fill(75);
        assert!(keys.holds_up(&write, millis(120)) && !keys.holds_up(&write, millis(130)));
        fill(100);
        assert!(keys.holds_up(&write, millis(740)) && !keys.holds_up(&read, millis(0)));
        assert_eq!(
            (keys.holds_up(&write, millis(750)), keys.is_on()),
            (holds_writes, holds_writes)
        );
    }
}

#[test]
fn the_order_stays_exact_while_other_threads_use_the_cache() {
    for seed in 0..12 {
        let (disk, options) = (SimulatedDisk::default(), options(MODES[seed as usize % 3]));
        let old = open(&disk, &options).unwrap();
        random_traffic(&old, &mut StdRng::seed_from_u64(seed), 1000);
        std::thread::scope(|scope| {
            for thread in 1..3 {
                let (old, mut random) = (&old, StdRng::seed_from_u64(seed + 100 * thread));
                scope.spawn(move || {
                    while !old.is_closed() {
                        let key = random.random_range(0..300).to_string();
                        let op = if random.random() {
                            put(&key, &random.random::<u32>().to_string())
                        } else {
                            Op::Get { key, options: None }
                        };
                        let _ = old.execute_now(vec![op]);
                    }
                });
            }
            let stamp = || old.dataset().cache.raw().upcoming_stamp();
            let new = take_over(&old, &disk, &options, |_| {
                let start = stamp();
                while stamp() < start + 50 {
                    std::thread::yield_now();
                }
            });
            assert_eq!(state(&new), state(&old), "seed {seed}");
        });
    }
}

#[test]
fn a_smaller_copy_keeps_the_most_recent_entries() {
    let (disk, mut options) = (SimulatedDisk::default(), options(JournalMode::Off));
    let old = open(&disk, &options).unwrap();
    old.run((0..100).map(|key| put(&key.to_string(), "1")));
    options.limits.max_capacity = Some(10);
    // A read sends no value, so it cannot bring back an entry that the copy has had to drop.
    let new =
        take_over(&old, &disk, &options, |_| _ = old.run([put("0", "2"), get("1"), get("95")]));
    let mut expected = old.contents();
    expected.retain(|entry| entry != "1=1");
    assert_eq!(new.contents(), expected[..10]);
    assert_eq!(expected[..2], ["95=1", "0=2"]);
}

#[test]
fn callers_are_slowed_only_while_large_rounds_do_not_shrink() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Off));
    let (old, mut delays) = (open(&disk, &options).unwrap(), Vec::new());
    let large = put("large", &"1".repeat(3 << 20));
    old.run([large.clone()]);
    take_over(&old, &disk, &options, |_| {
        delays.push(old.files.live.gate.delay().as_millis());
        old.run([large.clone()]);
    });
    delays.dedup();
    assert_eq!(
        (delays, old.files.live.gate.delay()),
        (vec![0, 1, 2, 4, 8, 16, 32], Duration::ZERO)
    );
}

#[test]
fn a_few_large_values_are_not_left_for_the_last_round() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Off));
    let store = open(&disk, &options).unwrap();
    let large: Vec<_> = (0..8).map(|key| put(&key.to_string(), &"1".repeat(1 << 20))).collect();
    store.run(large.clone());
    for burst_in in 1..6 {
        let mut recorder = recorder(|round| {
            store.run(
                large.iter().filter(|_| round == burst_in).cloned().chain([put("small", "1")]),
            );
        });
        drop(Standstill::reach(&[&store.files], &mut recorder, options.clock.reading()).unwrap());
        assert!(recorder.last_len < 1 << 20, "{} after round {burst_in}", recorder.last_len);
    }
}

#[test]
fn files_that_are_behind_stay_known_as_such_until_a_save() {
    let (disk, off) = (SimulatedDisk::default(), options(JournalMode::Off));
    let fsync = Options { journal: JournalMode::Fsync, ..off.clone() };
    let first = open(&disk, &off).unwrap();
    assert!(first.run([put("a", "old")]) && first.save().is_ok() && first.run([put("a", "new")]));
    let second = take_over(&first, &disk, &fsync, |_| ());
    settle_in(&[&take_over(&second, &disk, &fsync, |_| ()).files]);
    assert_eq!(open(&disk.after_kill(), &fsync).unwrap().contents(), ["a=new"]);
}

#[test]
fn a_restore_during_the_copy_fails_it_and_the_store_serves_on() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Write));
    let store = open(&disk, &options).unwrap();
    store.save().unwrap();
    let mut recorder = recorder(|_| _ = store.restore("", &Caller::default()).unwrap());
    let error =
        Standstill::reach(&[&store.files], &mut recorder, options.clock.reading()).err().unwrap();
    assert!(error.to_string().contains("a restore replaced the cache"), "{error}");
    assert!(store.run([put("a", "1")]) && store.save().is_ok());
}

/// Each change has the promise of the mode that it was acknowledged under.
#[test]
fn the_durability_table_holds_across_a_take_over_between_any_two_modes() {
    let mut random = StdRng::seed_from_u64(1);
    for (from, to) in MODES.into_iter().flat_map(|from| MODES.map(|to| (from, to))) {
        let (disk, first) = (SimulatedDisk::default(), options(from));
        let old = open(&disk, &first).unwrap();
        assert!(old.run([put("saved", "1")]) && old.save().is_ok());
        let second = Options { journal: to, ..first };
        let new = take_over(&old, &disk, &second, |_| _ = old.run([put("during", "1")]));
        assert!(new.run([put("after", "1")]));
        let mut check = |during: bool, after: &str| {
            let found = |disk| open(&disk, &second).unwrap().contents();
            let expected = |after: bool| {
                let keys = [("after=1", after), ("during=1", during), ("saved=1", true)];
                keys.into_iter().filter(|it| it.1).map(|it| it.0).collect::<Vec<_>>()
            };
            assert_eq!(
                found(disk.after_kill()),
                expected(to != JournalMode::Off),
                "{from:?} to {to:?} {after}"
            );
            let kept = found(disk.after_power_loss(&mut random));
            assert!(
                kept == expected(to != JournalMode::Off)
                    || to == JournalMode::Write && kept == expected(false)
            );
        };
        check(from != JournalMode::Off, "at once");
        settle_in(&[&new.files]);
        check(from != JournalMode::Off || to != JournalMode::Off, "once settled");
    }
}

#[test]
fn a_copy_from_another_machine_is_on_the_disk_when_it_has_arrived() {
    let (mut random, options) = (StdRng::seed_from_u64(1), options(JournalMode::Fsync));
    let (old, now) = (open(&SimulatedDisk::default(), &options).unwrap(), options.clock.reading());
    let mut recorder = recorder(|round| random_traffic(&old, &mut random, 300 >> round.min(5)));
    Standstill::reach(&[&old.files], &mut recorder, now).unwrap().remove(0).close();
    let (bytes, disk) = (recorder.bytes, SimulatedDisk::default());
    let new = open(&disk, &options).unwrap();
    arrive(&[&new.files], &[Claim::default()], &mut &bytes[..], now).unwrap();
    assert_eq!(state(&new), state(&old));
    assert!(new.run([put("a", "1")]));
    assert_eq!(state(&open(&disk.after_power_loss(&mut random), &options).unwrap()), state(&new));
}

/// Returns the final snapshot of a store that served during it, and that store.
fn stop_under_traffic(seed: u64, disk: &SimulatedDisk, options: &Options) -> (Vec<u8>, Arc<Store>) {
    let mut random = StdRng::seed_from_u64(seed);
    let store = Arc::new(open(disk, options).unwrap());
    random_traffic(&store, &mut random, 1000);
    // Only the writes before the first round are sure not to be in the last one.
    let (served, left) = (store.clone(), Mutex::new((random, 3)));
    disk.during_writes(move || {
        if let Some((random, writes @ 1..)) = left.try_lock().as_deref_mut() {
            *writes -= 1;
            random_traffic(&served, random, 100);
            served.dataset().cache.reclaim_expired();
        }
    });
    store.stop(&|| true).unwrap();
    (disk.bytes(&store.files.snapshots.status().last.as_ref().unwrap().name), store)
}

#[test]
fn a_stop_saves_what_was_done_during_it_in_exact_order() {
    for seed in 0..30 {
        let (disk, mut options) = (SimulatedDisk::default(), options(MODES[seed as usize % 3]));
        options.policy = Some([Policy::Lru, Policy::TinyLfu][seed as usize % 2]);
        let (bytes, stopped) = stop_under_traffic(seed, &disk, &options);
        let reader = Reader::open(&bytes[..]).unwrap();
        assert_eq!((reader.version(), reader.header.entries), (4, stopped.dataset().len() as u64));
        let disk = disk.after_power_loss(&mut StdRng::seed_from_u64(seed));
        assert_eq!(state(&open(&disk, &options).unwrap()), state(&stopped), "seed {seed}");
    }
}

#[test]
fn a_stop_without_traffic_writes_the_format_that_every_release_reads() {
    let (disk, options) = (SimulatedDisk::default(), options(JournalMode::Write));
    let store = open(&disk, &options).unwrap();
    assert!(store.run([put("a", "1")]) && store.stop(&|| true).is_ok());
    let bytes = disk.bytes(&store.files.snapshots.status().last.as_ref().unwrap().name);
    let reader = Reader::open(&bytes[..]).unwrap();
    assert_eq!(reader.version(), 1);
    reader.check_blocks().unwrap();
}

#[test]
fn a_snapshot_with_rounds_that_is_cut_anywhere_is_damaged() {
    let (bytes, _) = stop_under_traffic(1, &SimulatedDisk::default(), &options(JournalMode::Off));
    let mut frame_end = 16;
    while frame_end < bytes.len() {
        for cut in [&bytes[..frame_end], &bytes[..frame_end + 1]] {
            assert!(Reader::open(cut).and_then(Reader::check_blocks).unwrap_err().is_damage());
            assert!(crate::Cache::<Record, ()>::load_from_reader(cut).unwrap_err().is_damage());
        }
        let mut len = [0; 4];
        (&bytes[frame_end..]).read_exact(&mut len).unwrap();
        frame_end += 16 + u32::from_le_bytes(len) as usize;
    }
}
