//! Random groups of operations, in every journal mode, against a naive cache that takes them one by
//! one; and what a crash then leaves.

use std::collections::HashMap;
use std::time::Duration;

use rand::prelude::*;

use crate::cache::{LimitChange, Limits, Policy};
use crate::persist::disk::SimulatedDisk;
use crate::store::test_support::*;
use crate::store::*;

const LIMITS: Limits = Limits { max_capacity: 5, max_weight: 420 };

/// Whether it was applied, the value that it found, and its lease: a token, or 0 if another caller has
/// one. `None` if it was refused.
type Answer = Option<(bool, Option<Vec<u8>>, Option<u64>)>;

fn answer<E>(outcome: Result<Outcome, E>) -> Answer {
    let Outcome { applied, found, lease, .. } = outcome.ok()?;
    let lease = lease.map(|lease| if let LeaseAnswer::Granted(token) = lease { token } else { 0 });
    Some((applied, found.map(|found| found.record.value().unwrap().to_vec()), lease))
}

/// Times are in milliseconds.
struct Model {
    /// With their deadlines, from most to least recent.
    entries: Vec<(Record, Option<u128>)>,
    /// By key: the token, and when it ends.
    leases: HashMap<String, (u64, u128)>,
    /// By key, whether it stands or not.
    last_tokens: HashMap<String, u64>,
    /// By tag, the token that came next when it was last invalidated.
    invalidated: HashMap<String, u64>,
    next_token: u64,
    default_ttl: Option<Duration>,
    limits: Limits,
    now: u128,
}

impl Model {
    fn advance(&mut self, by: Duration) {
        self.now += by.as_millis();
        self.entries.retain(|(_, deadline)| deadline.is_none_or(|it| it > self.now));
        self.leases.retain(|_, (_, end)| *end > self.now);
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
        if let Op::Invalidate { tags, .. } = op {
            for tag in tags.tags().to_strings() {
                self.entries.retain(|(record, _)| !record.tags().to_strings().contains(&tag));
                self.invalidated.insert(tag, self.next_token);
            }
            return Some((true, None, None));
        }
        if let Op::Put { record, condition: Some(Condition::Lease(token)), .. } = op
            && self.leases.get(op.key()).is_some_and(|lease| lease.0 == *token)
            && record.tags().to_strings().iter().any(|it| self.invalidated.get(it) > Some(token))
        {
            self.leases.remove(op.key());
        }
        let standing = self.leases.get(op.key()).map(|&(token, _)| token);
        let is_stale =
            matches!(op.condition(), Some(&Condition::Lease(it)) if Some(it) != standing);
        let answer = self.change(op, is_stale)?;
        if matches!(op, Op::Put { .. } | Op::Remove { .. } | Op::Increment { .. }) && !is_stale {
            self.leases.remove(op.key());
        }
        Some(answer)
    }

    fn change(&mut self, op: &Op, is_stale: bool) -> Answer {
        let place = self.entries.iter().position(|(record, _)| record.key() == op.key());
        let found = place.map(|place| self.entries[place].0.value().unwrap().to_vec());
        let kept = place.map(|place| self.entries[place].1);
        let is_met = match op.condition() {
            None => true,
            Some(Condition::Absent) => found.is_none(),
            Some(Condition::Present) => found.is_some(),
            Some(Condition::Equals(bytes)) => found.as_deref() == Some(bytes),
            Some(Condition::Lease(_)) => !is_stale,
        };
        let deadline = |ttl: &Option<Duration>| ttl.map(|ttl| self.now + ttl.as_millis());
        let or_default = |ttl: &Option<_>| ttl.or(self.default_ttl).filter(|&it| it != NO_EXPIRY);
        match (op, place) {
            (Op::Get { key, options }, _) => {
                let options = options.as_deref().copied().unwrap_or_default();
                let due_by = self.now + options.refresh_before.as_millis();
                let needs_load = kept.is_none_or(|kept| kept.is_some_and(|it| it < due_by));
                if let Some(place) = place {
                    let extended = deadline(&options.extend_ttl).unwrap_or(0);
                    self.entries[place].1 = self.entries[place].1.map(|it| it.max(extended));
                    self.entries[..=place].rotate_right((!options.is_repeat).into());
                }
                let lease = options.lease.filter(|_| needs_load).map(|time| self.lease(key, time));
                return Some((false, found, lease));
            }
            (Op::Put { record, ttl, keep_ttl, .. }, _) if is_met => {
                self.put(record, kept.filter(|_| *keep_ttl).unwrap_or(deadline(&or_default(ttl))))?;
                return Some((true, found, None));
            }
            (Op::Increment { key, delta, ttl, .. }, _) if is_met => {
                let text = found.map_or("0".into(), |found| String::from_utf8(found).unwrap());
                let sum = text.parse::<i64>().ok()?.checked_add(*delta)?.to_string();
                let record = Record::new(key, Some(sum.as_bytes())).unwrap();
                let tags = place.map(|place| self.entries[place].0.tags()).unwrap_or_default();
                self.put(&record.with_tags(tags), kept.unwrap_or(deadline(&or_default(ttl))))?;
                return Some((true, Some(sum.into()), None));
            }
            (Op::Remove { .. }, Some(place)) if is_met => {
                self.entries.remove(place);
                return Some((true, found, None));
            }
            (Op::SetTtl { ttl, .. }, Some(place)) => {
                self.entries[place].1 = deadline(ttl);
                return Some((true, None, None));
            }
            (Op::SetLease { key, token, time }, _) => {
                let lease = self.leases.get_mut(key).filter(|lease| lease.0 == *token);
                let stood = lease.map(|lease| lease.1 = self.now + time.as_millis()).is_some();
                self.advance(Duration::ZERO);
                return Some((stood, None, None));
            }
            _ => {}
        }
        Some((false, found, None))
    }

    fn put(&mut self, record: &Record, deadline: Option<u128>) -> Option<()> {
        (u64::from(record.weight()) <= self.limits.max_weight).then(|| {
            self.entries.retain(|(other, _)| other.key() != record.key());
            self.entries.insert(0, (record.clone(), deadline));
            self.evict();
        })
    }

    fn lease(&mut self, key: &str, time: Duration) -> u64 {
        if self.leases.contains_key(key) {
            return 0;
        }
        self.next_token += 1;
        self.leases.insert(key.into(), (self.next_token - 1, self.now + time.as_millis()));
        self.last_tokens.insert(key.into(), self.next_token - 1);
        self.next_token - 1
    }

    fn deadlines(&self) -> Vec<Option<u128>> {
        self.entries.iter().map(|(_, deadline)| deadline.map(|it| it - self.now)).collect()
    }

    fn contents(&self) -> Vec<String> {
        self.entries.iter().map(|(record, deadline)| show(record, deadline.is_some())).collect()
    }
}

fn deadlines(store: &Store) -> Vec<Option<u128>> {
    let dataset = store.dataset();
    let left = |deadline| dataset.clock().remaining(deadline).map(|left| left.as_millis());
    dataset
        .list(Default::default(), &Default::default())
        .map(|listed| left(listed.expiry.deadline))
        .collect()
}

/// What a replay does not repeat.
#[derive(Clone, Copy)]
struct Traffic {
    gets: bool,
    ttls_run_out: bool,
}

/// Its token is one that the model had given out before the group.
fn random_op(random: &mut StdRng, traffic: Traffic, model: &Model) -> Op {
    let key = random.random_range(0..8).to_string();
    let token = model.last_tokens.get(&key).copied().unwrap_or(1);
    let texts = [1, 2, 100, 300].map(|len| "v".repeat(len));
    let values = [&texts[..], &["7".into(), "7".into(), (i64::MAX - 1).to_string()]].concat();
    let condition = match random.random_range(0..8) {
        0 => Some(Condition::Absent),
        1 => Some(Condition::Present),
        2 => Some(Condition::Equals(values.choose(random).unwrap().clone().into())),
        3 | 4 => Some(Condition::Lease(token)),
        _ => None,
    };
    let mut time = |one_in| {
        let seconds = random.random_range(1..6) << if traffic.ttls_run_out { 0 } else { 20 };
        random.random_ratio(1, one_in).then_some(Duration::from_secs(seconds))
    };
    let (ttl, extend_ttl, lease, refresh_before) = (time(3), time(2), time(1), time(2));
    let options = GetOptions {
        lease,
        refresh_before: refresh_before.unwrap_or_default(),
        ..Default::default()
    };
    let tags = [0; 2].map(|_| *["a", "b", "c", "d", "e"].choose(random).unwrap());
    let new_ttl = if random.random_ratio(1, 6) { Some(NO_EXPIRY) } else { ttl };
    match random.random_range(0..19) {
        0 | 1 if traffic.gets => Op::Get { key, options: None },
        2..=4 if traffic.gets => {
            Op::Get { key, options: Some(GetOptions { extend_ttl, ..options }.into()) }
        }
        // It promotes nothing.
        1..=5 => Op::Get { key, options: Some(GetOptions { is_repeat: true, ..options }.into()) },
        0 | 6 => Op::Peek { key },
        7 => Op::Remove { key, condition },
        8 => Op::SetTtl { key, ttl },
        9 => Op::SetLease { key, token, time: extend_ttl.unwrap_or_default() },
        10 | 11 => {
            let (delta, if_present) = (random.random_range(-3..4), random.random());
            Op::Increment { key, delta, ttl: new_ttl, if_present }
        }
        12 => invalidate(&tags[random.random_range(0..2)..]),
        _ => {
            let tags = &tags[..random.random_range(0..3)];
            let record = tagged_record(&key, values.choose(random).unwrap(), tags);
            Op::Put { record, ttl: new_ttl, keep_ttl: random.random_ratio(1, 3), condition }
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
    let default_ttl = Duration::from_secs(if traffic.ttls_run_out { 4 } else { 4 << 20 });
    let default_ttl = random.random_ratio(1, 3).then_some(default_ttl);
    let store = open(&disk, &Options { default_ttl, ..options.clone() }).unwrap();
    let next_token = store.lease("first", Duration::from_secs(1)).unwrap() + 1;
    let (entries, leases, last_tokens, invalidated) = Default::default();
    let mut model = Model {
        entries,
        leases,
        last_tokens,
        invalidated,
        next_token,
        default_ttl,
        limits: LIMITS,
        now: 0,
    };
    store.resize(LIMITS.into(), &Caller::default()).unwrap();
    for _ in 0..60 {
        match random.random_range(0..20) {
            0 => _ = store.save().unwrap(),
            1 => {
                model.limits.max_capacity = random.random_range(1..7);
                model.limits.max_weight = random.random_range(200..600);
                store.resize(model.limits.into(), &Caller::default()).unwrap();
                model.evict();
            }
            2 => {
                store
                    .clear(&KeyFilter { prefix: "3".into(), slots: None }, &Caller::default())
                    .unwrap();
                model.entries.retain(|(record, _)| record.key() != "3");
                model.leases.remove("3");
            }
            3..10 => {
                options.clock.advance(Duration::from_secs(1));
                model.advance(Duration::from_secs(1));
            }
            _ => {}
        }
        let len = random.random_range(1..16);
        let ops: Vec<_> = (0..len).map(|_| random_op(&mut random, traffic, &model)).collect();
        let expected = ops.iter().map(|op| model.run(op)).collect();
        let answers = store.execute_now(ops).unwrap().into_iter().map(answer).collect();
        check(&disk, &store, &model, (answers, expected));
    }
}

const ALL: Traffic = Traffic { gets: true, ttls_run_out: true };

#[test]
fn every_mode_answers_as_the_model_does() {
    for (seed, mode) in (0..150).zip(MODES.into_iter().cycle()) {
        run(seed, &options(mode), ALL, |_, store, model, (answers, expected)| {
            assert_eq!((answers, store.contents()), (expected, model.contents()), "seed {seed}");
            assert_eq!(deadlines(store), model.deadlines(), "seed {seed}");
            store.dataset().cache.reclaim_expired();
            // Two tags of an entry can have one hash, and so one place in the index.
            let tags = model.entries.iter().map(|(record, _)| record.tags().iter().count());
            let places = tags.clone().filter(|&count| count > 0).count()..=tags.sum();
            assert!(places.contains(&store.dataset().tags.len()), "seed {seed}");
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
            [Op::Peek { key: key.clone() }, put_if(&key, "v", Condition::Absent)]
        };
        let outcomes = store.execute_now((0..500).flat_map(|_| pair()).collect()).unwrap();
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
            let store = open(&crashed, &options).unwrap();
            assert_eq!(store.contents(), model.contents(), "seed {seed}");
            assert_eq!(deadlines(&store), model.deadlines(), "seed {seed}");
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
        for write in [put_if("a", "new", Condition::Present), set_ttl("a", None)] {
            store.run([put("a", "old")]);
            let (dataset, deadline) = (store.dataset(), options.clock.deadline(Some(ttl)));
            dataset.cache.raw().set_deadline(dataset.cache.raw().hash("a"), "a", deadline);
            let outcomes = store.execute_now(vec![get("a"), write, put("b", "1")]);
            let answers: Vec<_> = outcomes.unwrap().into_iter().map(answer).collect();
            assert_eq!(answers[..2], [Some((false, None, None)), Some((false, None, None))]);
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
