//! Random groups of operations, in every journal mode, against a naive cache that takes them one by
//! one; and what a crash then leaves.

use std::time::Duration;

use rand::prelude::*;

use super::test_support::{open, options, put};
use super::{Condition, JournalMode, KeyFilter, Op, Options, Outcome, Record, Store};
use crate::cache::{LimitChange, Limits, Policy};
use crate::persist::disk::SimulatedDisk;

const MODES: [JournalMode; 3] = [JournalMode::Off, JournalMode::Write, JournalMode::Fsync];
const LIMITS: Limits = Limits { max_capacity: 5, max_weight: 420 };

/// Whether it was applied, and the value that it found; `None` if it was refused.
type Answer = Option<(bool, Option<Vec<u8>>)>;

fn answer<E>(outcome: Result<Outcome, E>) -> Answer {
    let Outcome { applied, found } = outcome.ok()?;
    Some((applied, found.map(|found| found.record.value().unwrap().to_vec())))
}

/// Records with their deadlines in milliseconds, from most to least recent.
struct Model {
    entries: Vec<(Record, Option<u128>)>,
    limits: Limits,
    now: u128,
}

impl Model {
    fn advance(&mut self, by: Duration) {
        self.now += by.as_millis();
        self.entries.retain(|(_, deadline)| deadline.is_none_or(|it| it > self.now));
    }

    fn evict(&mut self) {
        let weight = |it: &Self| it.entries.iter().map(|it| u64::from(it.0.weight())).sum::<u64>();
        while self.entries.len() as u64 > self.limits.max_capacity
            || weight(self) > self.limits.max_weight
        {
            self.entries.pop();
        }
    }

    fn run(&mut self, op: &Op) -> Answer {
        let place = self.entries.iter().position(|(record, _)| record.key() == op.key());
        let found = place.map(|place| self.entries[place].0.value().unwrap().to_vec());
        let is_met = match op.condition() {
            None => true,
            Some(Condition::Absent) => found.is_none(),
            Some(Condition::Present) => found.is_some(),
            Some(Condition::Equals(bytes)) => found.as_deref() == Some(bytes),
        };
        let deadline = |ttl: &Option<Duration>| ttl.map(|ttl| self.now + ttl.as_millis());
        match (op, place) {
            (Op::Get { .. }, Some(place)) => self.entries[..=place].rotate_right(1),
            (Op::Put { record, ttl, .. }, _) if is_met => {
                if u64::from(record.weight()) > self.limits.max_weight {
                    return None;
                }
                self.entries.retain(|(other, _)| other.key() != record.key());
                self.entries.insert(0, (record.clone(), deadline(ttl)));
                self.evict();
                return Some((true, found));
            }
            (Op::Remove { .. }, Some(place)) if is_met => {
                self.entries.remove(place);
                return Some((true, found));
            }
            (Op::SetTtl { ttl, .. }, Some(place)) => {
                self.entries[place].1 = deadline(ttl);
                return Some((true, None));
            }
            _ => {}
        }
        Some((false, found))
    }

    fn contents(&self) -> Vec<String> {
        let show = |(record, deadline): &(Record, Option<_>)| {
            let value = String::from_utf8_lossy(record.value().unwrap());
            format!("{}={value}{}", record.key(), if deadline.is_some() { "~" } else { "" })
        };
        self.entries.iter().map(show).collect()
    }
}

/// What a replay does not repeat.
#[derive(Clone, Copy)]
struct Traffic {
    gets: bool,
    ttls_run_out: bool,
}

fn random_op(random: &mut StdRng, traffic: Traffic) -> Op {
    let key = random.random_range(0..8).to_string();
    let values = [1, 1, 2, 2, 100, 300].map(|len| "v".repeat(len));
    let condition = match random.random_range(0..6) {
        0 => Some(Condition::Absent),
        1 => Some(Condition::Present),
        2 => Some(Condition::Equals(values.choose(random).unwrap().clone().into())),
        _ => None,
    };
    let seconds = if traffic.ttls_run_out { random.random_range(1..6) } else { 1 << 20 };
    let ttl = random.random_ratio(1, 4).then_some(Duration::from_secs(seconds));
    match random.random_range(0..10) {
        0 | 1 if traffic.gets => Op::Get { key },
        0..=2 => Op::Peek { key },
        3 => Op::Remove { key, condition },
        4 => Op::SetTtl { key, ttl },
        _ => {
            let record = Record::new(&key, values.choose(random).map(String::as_bytes)).unwrap();
            Op::Put { record, ttl, condition }
        }
    }
}

/// Calls `check` after each group, with the operations of that group and their answers.
fn run(
    seed: u64,
    options: &Options,
    traffic: Traffic,
    mut check: impl FnMut(&SimulatedDisk, &Store, &Model, (Vec<Answer>, Vec<Answer>)),
) {
    let (mut random, disk) = (StdRng::seed_from_u64(seed), SimulatedDisk::default());
    let store = open(&disk, options).unwrap();
    let mut model = Model { entries: Vec::new(), limits: LIMITS, now: 0 };
    store.resize(LIMITS.into()).unwrap();
    for _ in 0..60 {
        match random.random_range(0..20) {
            0 => _ = store.save().unwrap(),
            1 => {
                model.limits.max_capacity = random.random_range(1..7);
                model.limits.max_weight = random.random_range(200..600);
                store.resize(model.limits.into()).unwrap();
                model.evict();
            }
            2 => {
                store.clear(&KeyFilter { prefix: "3".into(), slots: None }).unwrap();
                model.entries.retain(|(record, _)| record.key() != "3");
            }
            3..10 => {
                options.clock.advance(Duration::from_secs(1));
                model.advance(Duration::from_secs(1));
            }
            _ => {}
        }
        let len = random.random_range(1..16);
        let ops: Vec<_> = (0..len).map(|_| random_op(&mut random, traffic)).collect();
        let expected = ops.iter().map(|op| model.run(op)).collect();
        let answers = store.execute(ops).unwrap().into_iter().map(answer).collect();
        check(&disk, &store, &model, (answers, expected));
    }
}

const ALL: Traffic = Traffic { gets: true, ttls_run_out: true };

#[test]
fn every_mode_answers_as_the_model_does() {
    for (seed, mode) in (0..150).zip(MODES.into_iter().cycle()) {
        run(seed, &options(mode), ALL, |_, store, model, (answers, expected)| {
            assert_eq!((answers, store.contents()), (expected, model.contents()), "seed {seed}");
        });
    }
}

/// Its choice of victims depends on the hash seed, so each answer is checked against the state that
/// the same group left: a peek, and then a write on the condition that it saw.
#[test]
fn under_tinylfu_a_condition_sees_what_a_read_just_saw() {
    for mode in MODES {
        let limits = LimitChange { max_capacity: Some(3), max_weight: None };
        let options = Options { policy: Some(Policy::TinyLfu), limits, ..options(mode) };
        let store = open(&SimulatedDisk::default(), &options).unwrap();
        let mut random = StdRng::seed_from_u64(1);
        let mut pair = || {
            let key = random.random_range(0..8).to_string();
            let Op::Put { record, .. } = put(&key, "v") else { unreachable!() };
            [Op::Peek { key }, Op::Put { record, ttl: None, condition: Some(Condition::Absent) }]
        };
        let outcomes = store.execute((0..500).flat_map(|_| pair()).collect()).unwrap();
        let answers: Vec<_> = outcomes.into_iter().map(|it| answer(it).unwrap()).collect();
        assert!(answers.chunks(2).all(|pair| pair[0].1.is_none() == pair[1].0));
    }
}

#[test]
fn without_gets_or_expiry_a_crash_leaves_the_same_entries_in_the_same_order() {
    let mut random = StdRng::seed_from_u64(1);
    for (seed, &mode) in (0..20).zip(MODES[1..].iter().cycle()) {
        let (options, traffic) = (options(mode), Traffic { gets: false, ttls_run_out: false });
        run(seed, &options, traffic, |disk, _, model, _| {
            let crashed = match mode {
                JournalMode::Fsync => disk.after_power_loss(&mut random),
                _ => disk.after_kill(),
            };
            assert_eq!(open(&crashed, &options).unwrap().contents(), model.contents(), "{seed}");
        });
    }
}

#[test]
fn a_key_that_expires_during_the_append_meets_no_condition() {
    for &mode in &MODES[1..] {
        let (disk, options) = (SimulatedDisk::default(), options(mode));
        let store = open(&disk, &options).unwrap();
        let (clock, ttl) = (options.clock.clone(), Duration::from_secs(5));
        disk.during_writes(move || clock.advance(ttl));
        let record = Record::new("a", Some(b"new")).unwrap();
        for write in [
            Op::Put { record, ttl: None, condition: Some(Condition::Present) },
            Op::SetTtl { key: "a".into(), ttl: None },
        ] {
            store.run([put("a", "old")]);
            let (dataset, deadline) = (store.dataset(), options.clock.deadline(Some(ttl)));
            dataset.set_deadline("a", dataset.cache.raw().hash("a"), deadline);
            let outcomes = store.execute(vec![Op::Get { key: "a".into() }, write, put("b", "1")]);
            let answers: Vec<_> = outcomes.unwrap().into_iter().map(answer).collect();
            assert_eq!(answers[..2], [Some((false, None)), Some((false, None))]);
            assert_eq!(open(&disk.after_kill(), &options).unwrap().contents(), ["b=1"]);
        }
    }
}

#[test]
fn conditions_on_a_full_cache_share_a_sync_while_their_keys_stay() {
    let (disk, mut options) = (SimulatedDisk::default(), options(JournalMode::Fsync));
    options.limits.max_capacity = Some(100);
    let store = open(&disk, &options).unwrap();
    store.run((0..100).map(|key| put(&key.to_string(), "1")));
    let before = disk.operations();
    let touch = |key: u32| Op::SetTtl { key: key.to_string(), ttl: None };
    store.run((50..100).flat_map(|key| [put(&format!("new {key}"), "1"), touch(key)]));
    assert_eq!(disk.operations() - before, 3, "a write, a sync and a mark");
}
