//! Random operations against the naive model.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::{Config, RngSeed};
use warmcache::{Cache, CacheBuilder, Clock, Policy, PutOptions, RemovalCause};

use crate::naive::{Event, Model};

#[derive(Clone, Debug)]
enum Op {
    Get(u16),
    Peek(u16),
    Put(u16, u32, Option<u64>),
    PutIf(u16, u32, When),
    Remove(u16),
    RemoveIfEqual(u16, u32),
    Increment(u16),
    ComputeAway(u16),
    Load(u16, u32),
    SetTtl(u16, Option<u64>),
    Advance(u64),
    Reclaim,
    SetCapacity(usize),
    SetWeight(u64),
    Clear,
    ClearOdd,
    SaveAndLoad,
}

#[derive(Clone, Copy, Debug)]
enum When {
    Always,
    Absent,
    Present,
    Equal(u32),
}

fn op(keys: u16) -> impl Strategy<Value = Op> {
    let (key, value, ttl) = (0..keys, 0..12u32, prop::option::weighted(0.3, 1..40u64));
    let when = prop_oneof![
        Just(When::Always),
        Just(When::Absent),
        Just(When::Present),
        value.clone().prop_map(When::Equal)
    ];
    prop_oneof![
        30 => key.clone().prop_map(Op::Get),
        4 => key.clone().prop_map(Op::Peek),
        60 => (key.clone(), value.clone(), ttl.clone()).prop_map(|(k, v, ttl)| Op::Put(k, v, ttl)),
        10 => (key.clone(), value.clone(), when).prop_map(|(k, v, when)| Op::PutIf(k, v, when)),
        6 => key.clone().prop_map(Op::Remove),
        4 => (key.clone(), value.clone()).prop_map(|(k, v)| Op::RemoveIfEqual(k, v)),
        6 => key.clone().prop_map(Op::Increment),
        2 => key.clone().prop_map(Op::ComputeAway),
        6 => (key.clone(), value).prop_map(|(k, v)| Op::Load(k, v)),
        6 => (key, ttl).prop_map(|(k, ttl)| Op::SetTtl(k, ttl)),
        8 => (1..10u64).prop_map(Op::Advance),
        2 => Just(Op::Reclaim),
        2 => (1..=usize::from(keys)).prop_map(Op::SetCapacity),
        2 => (1..8 * u64::from(keys)).prop_map(Op::SetWeight),
        1 => prop_oneof![Just(Op::Clear), Just(Op::ClearOdd)],
        2 => Just(Op::SaveAndLoad),
    ]
}

struct Harness {
    cache: Cache<u16, u32>,
    model: Model,
    clock: Clock,
    events: Arc<Mutex<Vec<Event>>>,
}

/// TTLs and advances are in these units, and each operation takes a nanosecond.
const TICK: u64 = 1_000_000;

fn builder(
    clock: &Clock,
    events: &Arc<Mutex<Vec<Event>>>,
    model: &Model,
) -> CacheBuilder<u16, u32> {
    let events = events.clone();
    let mut builder =
        Cache::builder().clock(clock.clone()).weigher(|_, &value| value).removal_listener(
            move |&key, &value, cause| events.lock().unwrap().push((key, value, cause)),
        );
    if let Some(ttl) = model.default_ttl {
        builder = builder.default_ttl(Duration::from_nanos(ttl));
    }
    if let Some(idle_time) = model.idle_time {
        builder = builder.expire_after_idle(Duration::from_nanos(idle_time));
    }
    builder
}

impl Harness {
    fn advance(&mut self, nanos: u64) {
        self.clock.advance(Duration::from_nanos(nanos));
        self.model.now += nanos;
    }

    /// The cache always goes first, so that the model can be told its victims.
    fn model(&mut self) -> &mut Model {
        if self.cache.policy() == Policy::TinyLfu {
            let events = self.events.lock().unwrap();
            let evicted = events.iter().filter(|event| event.2 == RemovalCause::Evicted);
            self.model.told_victims = Some(evicted.map(|event| event.0).collect());
        }
        &mut self.model
    }

    fn apply(&mut self, op: Op) {
        let cache = self.cache.clone();
        match op {
            Op::Get(key) => assert_eq!(cache.get(&key), self.model.get(key)),
            Op::Peek(key) => {
                let expected = self.model.peek(key);
                assert_eq!(cache.peek(&key), expected.map(|entry| entry.value));
                assert_eq!(cache.contains_key(&key), expected.is_some());
                let left = expected.and_then(|entry| entry.expiry()).map(|at| at - self.model.now);
                assert_eq!(cache.ttl(&key), left.map(Duration::from_nanos));
            }
            Op::Put(key, value, ttl) => {
                let ttl = ttl.map(|ttl| ttl * TICK);
                let previous = match ttl {
                    Some(ttl) => cache.put_with_ttl(key, value, Duration::from_nanos(ttl)),
                    None => cache.put(key, value),
                };
                let model = self.model();
                let expected = match model.fits(value) {
                    true => model.put(key, value, model.deadline(ttl)),
                    false => model.take(key, RemovalCause::Removed),
                };
                assert_eq!(previous, expected);
            }
            Op::PutIf(key, value, when) => {
                let current = self.model.touch(key).map(|entry| entry.value);
                let options = PutOptions::default();
                let (options, met) = match &when {
                    When::Always => (options, true),
                    When::Absent => (options.if_absent(), current.is_none()),
                    When::Present => (options.if_present(), current.is_some()),
                    When::Equal(expected) => {
                        (options.if_equal(expected), current == Some(*expected))
                    }
                };
                let outcome =
                    cache.try_put(key, value, options).ok().map(|it| (it.stored, it.previous));
                let model = self.model();
                assert_eq!(outcome, (!met || model.fits(value)).then_some((met, current)));
                if met && model.fits(value) {
                    model.put(key, value, model.deadline(None));
                }
            }
            Op::Remove(key) => {
                assert_eq!(cache.remove(&key), self.model.take(key, RemovalCause::Removed))
            }
            Op::RemoveIfEqual(key, value) => {
                let met = self.model.touch(key).is_some_and(|entry| entry.value == value);
                assert_eq!(cache.remove_if_equal(&key, &value), met);
                if met {
                    self.model.take(key, RemovalCause::Removed);
                }
            }
            Op::Increment(key) => {
                let result = cache.compute(key, |value| Some(value.map_or(1, |value| value + 1)));
                let model = self.model();
                let current = model.touch(key);
                let value = current.map_or(1, |entry| entry.value + 1);
                assert_eq!(result.ok(), model.fits(value).then_some(Some(value)));
                if model.fits(value) {
                    model.put(
                        key,
                        value,
                        current.map_or(model.deadline(None), |entry| entry.deadline),
                    );
                }
            }
            Op::ComputeAway(key) => {
                assert_eq!(cache.compute(key, |_| None), Ok(None));
                self.model.take(key, RemovalCause::Removed);
            }
            Op::Load(key, value) => {
                let result = cache.get_or_insert_with(key, || value);
                let model = self.model();
                let hit = model.get(key);
                assert_eq!(result, hit.unwrap_or(value));
                if hit.is_none() && model.fits(value) {
                    model.put(key, value, model.deadline(None));
                }
            }
            Op::SetTtl(key, ttl) => {
                let found = cache.set_ttl(&key, ttl.map(|ttl| Duration::from_nanos(ttl * TICK)));
                assert_eq!(found, self.model.touch(key).is_some());
                for entry in self.model.entries.iter_mut().filter(|entry| entry.key == key) {
                    entry.deadline = ttl.map(|ttl| self.model.now + ttl * TICK);
                }
            }
            Op::Advance(ticks) => self.advance(ticks * TICK),
            Op::Reclaim => {
                assert_eq!(
                    cache.reclaim_expired(),
                    self.model.take_all(Model::is_expired, RemovalCause::Expired)
                );
            }
            Op::SetCapacity(capacity) => {
                self.model.capacity = capacity;
                self.check_shrink(cache.set_max_capacity(capacity).unwrap());
            }
            Op::SetWeight(weight) => {
                self.model.max_weight = weight;
                self.check_shrink(cache.set_max_weight(weight).unwrap());
            }
            Op::Clear => {
                cache.clear();
                self.model.take_all(|_, _| true, RemovalCause::Cleared);
            }
            Op::ClearOdd => {
                let live = self.model.live().filter(|entry| entry.key % 2 == 1).count();
                assert_eq!(cache.clear_where(|key, _| key % 2 == 1), live);
                self.model.take_all(|_, entry| entry.key % 2 == 1, RemovalCause::Cleared);
            }
            Op::SaveAndLoad => {
                let mut file = Vec::new();
                cache.save_to_writer(&mut file).unwrap();
                let model = &mut self.model;
                self.cache =
                    builder(&self.clock, &self.events, model).load_from_reader(&file[..]).unwrap();
                assert_eq!(self.cache.policy(), cache.policy());
                model.entries = model.live().copied().collect();
                (model.hits, model.misses, model.evictions, model.expirations) = (0, 0, 0, 0);
            }
        }
    }

    fn check_shrink(&mut self, removed: usize) {
        let model = self.model();
        let before = model.entries.len();
        model.make_room(0, 0);
        assert_eq!(removed, before - model.entries.len());
    }

    fn check(&mut self) {
        let (cache, model) = (&self.cache, &mut self.model);
        let entries: Vec<_> = cache.entry_iter().map(Result::unwrap).collect();
        assert_eq!(entries, model.live().map(|entry| (entry.key, entry.value)).collect::<Vec<_>>());
        assert_eq!((cache.len(), cache.weight()), (model.entries.len(), model.weight()));
        assert_eq!(
            (cache.max_capacity(), cache.max_weight()),
            (model.capacity, Some(model.max_weight))
        );
        let stats = cache.stats();
        assert_eq!(
            (stats.hits, stats.misses, stats.requests, stats.evictions, stats.expirations),
            (
                model.hits,
                model.misses,
                model.hits + model.misses,
                model.evictions,
                model.expirations
            )
        );
        let mut events = std::mem::take(&mut *self.events.lock().unwrap());
        events.sort_by_key(|event| event.0);
        model.events.sort_by_key(|event| event.0);
        assert_eq!(events, std::mem::take(&mut model.events));
    }
}

/// `times` are the default TTL and the idle time.
fn run(policy: Policy, capacity: usize, times: [Option<u64>; 2], ops: Vec<Op>) {
    let (clock, events, max_weight) = (Clock::manual(), Arc::default(), 6 * capacity as u64);
    let [default_ttl, idle_time] = times.map(|time| time.map(|ticks| ticks * TICK));
    let model = Model { capacity, max_weight, default_ttl, idle_time, ..Model::default() };
    let builder = builder(&clock, &events, &model).policy(policy);
    let cache = builder.max_capacity(capacity).max_weight(max_weight).build().unwrap();
    let mut harness = Harness { cache, model, clock, events };
    for op in ops {
        harness.apply(op);
        harness.advance(1);
        harness.check();
    }
}

fn policy() -> impl Strategy<Value = Policy> {
    prop_oneof![Just(Policy::Lru), Just(Policy::TinyLfu)]
}

fn seeded(cases: u32) -> Config {
    Config { cases, rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

proptest! {
    #![proptest_config(seeded(200))]
    #[test]
    fn a_small_cache_matches_the_model(
        policy in policy(),
        capacity in 1..10usize,
        times in prop::array::uniform2(prop::option::weighted(0.3, 5..50u64)),
        ops in prop::collection::vec(op(12), 0..150),
    ) {
        run(policy, capacity, times, ops);
    }
}

proptest! {
    #![proptest_config(seeded(12))]
    #[test]
    fn a_cache_with_several_stripes_matches_the_model(
        policy in policy(),
        capacity in 100..300usize,
        idle_time in prop::option::weighted(0.3, 50..200u64),
        ops in prop::collection::vec(op(400), 1000..1500),
    ) {
        run(policy, capacity, [None, idle_time], ops);
    }
}

/// Large enough for tables to be rebuilt, with deadlines that must move with their entries.
#[test]
fn shrinking_a_large_cache_matches_the_model() {
    for policy in [Policy::Lru, Policy::TinyLfu] {
        let (clock, events) = (Clock::manual(), Arc::default());
        let (capacity, max_weight) = (8000, 100_000);
        let builder = builder(&clock, &events, &Model::default()).policy(policy);
        let cache = builder.max_capacity(capacity).max_weight(max_weight).build().unwrap();
        let mut harness = Harness {
            cache,
            model: Model { capacity, max_weight, ..Model::default() },
            clock,
            events,
        };
        for key in 0..8000 {
            harness.apply(Op::Put(key, 1, (key % 3 == 0).then_some(1 + u64::from(key % 7))));
            harness.advance(1);
        }
        let later = [
            Op::SetCapacity(2000),
            Op::Advance(3),
            Op::SetWeight(1800),
            Op::Reclaim,
            Op::Put(1, 1500, None),
        ];
        for op in (0..300).map(|key| Op::Get(key * 13)).chain(later) {
            harness.apply(op);
            harness.check();
        }
    }
}
