//! The library beside other Rust caches, and what its own features cost.

use std::hint::black_box;
use std::sync::Barrier;
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use rand::prelude::*;
use warmcache::{Cache, CacheBuilder, Policy};

use crate::report::{Report, Unit};

const CAPACITY: usize = 100_000;
const RUN_TIME: Duration = Duration::from_millis(500);
const RATE: [Unit; 1] = [Unit::More("million operations a second")];
const PEERS: [&str; 5] = ["warmcache", "quick_cache", "moka", "foyer-memory", "Mutex<lru>"];

pub trait Subject: Sync {
    fn get(&self, key: u64) -> Option<u64>;
    fn put(&self, key: u64);
}

macro_rules! subject {
    ($type:ty, |$cache:ident, $key:ident| $get:expr, $put:expr) => {
        impl Subject for $type {
            #[inline]
            fn get(&self, $key: u64) -> Option<u64> {
                let $cache = self;
                $get
            }

            #[inline]
            fn put(&self, $key: u64) {
                let $cache = self;
                $put;
            }
        }
    };
}

subject!(Cache<u64, u64>, |it, key| Cache::get(it, &key), Cache::put(it, key, key));
subject!(quick_cache::sync::Cache<u64, u64>, |it, key| it.get(&key), it.insert(key, key));
subject!(moka::sync::Cache<u64, u64>, |it, key| it.get(&key), it.insert(key, key));
subject!(foyer_memory::Cache<u64, u64>, |it, key| it.get(&key).map(|it| *it.value()), it.insert(key, key));
subject!(
    Mutex<lru::LruCache<u64, u64>>,
    |it, key| it.lock().get(&key).copied(),
    it.lock().put(key, key)
);

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mix {
    Reads,
    QuarterWrites,
    /// Over ten times as many keys as fit.
    GetOrPut,
    HotKey,
}

struct Workload {
    mix: Mix,
    threads: usize,
    keys: Vec<u32>,
}

impl Workload {
    fn new(mix: Mix, threads: usize) -> Self {
        let distinct = match mix {
            Mix::Reads | Mix::QuarterWrites => CAPACITY,
            Mix::GetOrPut => 10 * CAPACITY,
            Mix::HotKey => 1,
        };
        let zipf = rand_distr::Zipf::new(distinct as f64, 0.99).expect("valid parameters");
        let keys =
            StdRng::seed_from_u64(1).sample_iter(zipf).take(1 << 22).map(|rank| rank as u32 - 1);
        Self { mix, threads, keys: keys.collect() }
    }

    fn run(&self, cache: impl Subject) -> f64 {
        // Shuffled, so that no cache has its hot keys side by side in memory.
        let mut resident: Vec<_> = (0..CAPACITY as u64).collect();
        resident.shuffle(&mut StdRng::seed_from_u64(2));
        resident.into_iter().for_each(|key| cache.put(key));
        self.apply(&cache, &self.keys[..1 << 19]);

        let start = Barrier::new(self.threads);
        let work = |thread: usize| {
            let chunks = self.keys.chunks(1024).cycle().skip(thread * 4096 / self.threads);
            start.wait();
            let began = Instant::now();
            let done = chunks
                .take_while(|_| began.elapsed() < RUN_TIME)
                .map(|keys| self.apply(&cache, keys));
            (done.sum::<usize>(), began, Instant::now())
        };
        let runs: Vec<_> = std::thread::scope(|scope| {
            let threads: Vec<_> =
                (0..self.threads).map(|thread| scope.spawn(move || work(thread))).collect();
            threads.into_iter().map(|thread| thread.join().expect("no panic")).collect()
        });
        let span = runs.iter().map(|run| run.2).max().zip(runs.iter().map(|run| run.1).min());
        let seconds = span.map_or(0.0, |(end, began)| (end - began).as_secs_f64());
        runs.iter().map(|run| run.0).sum::<usize>() as f64 / seconds / 1e6
    }

    fn apply(&self, cache: &impl Subject, keys: &[u32]) -> usize {
        for (index, key) in keys.iter().map(|&key| u64::from(key)).enumerate() {
            let writes = self.mix == Mix::QuarterWrites && index % 4 == 0;
            if writes || black_box(cache.get(key)).is_none() && self.mix == Mix::GetOrPut {
                cache.put(key);
            }
        }
        keys.len()
    }

    /// moka and foyer are set to LRU, which quick_cache does not have.
    fn run_peer(&self, peer: usize) -> f64 {
        let moka =
            || moka::sync::Cache::builder().eviction_policy(moka::policy::EvictionPolicy::lru());
        let foyer = || {
            foyer_memory::CacheBuilder::new(CAPACITY)
                .with_eviction_config(foyer_memory::LruConfig::default())
        };
        match peer {
            0 => self.run(Cache::new(CAPACITY)),
            1 => self.run(quick_cache::sync::Cache::<u64, u64>::new(CAPACITY)),
            2 => self.run(moka().max_capacity(CAPACITY as u64).build()),
            3 => self.run(foyer().build()),
            _ => self.run(Mutex::new(lru::LruCache::new(CAPACITY.try_into().expect("not zero")))),
        }
    }
}

pub fn against_peers(report: &mut Report) -> Result<()> {
    let compare = |report: &Report, mix, threads| {
        let (workload, title) =
            (Workload::new(mix, threads), format!("Library, {mix:?}, {threads} threads"));
        report
            .compare(&title, RATE, &PEERS, |peer| Ok([workload.run_peer(peer)]))
            .map(|[ratios]| ratios)
    };
    for (threads, label) in [(2, "2 threads"), (1, "1 thread"), (100, "100 threads")] {
        let mixes = [Mix::Reads, Mix::QuarterWrites, Mix::GetOrPut];
        let ratios = mixes
            .into_iter()
            .map(|mix| compare(report, mix, threads))
            .collect::<Result<Vec<_>>>()?;
        println!("\n## Library, {label}: geometric mean of the three");
        for (peer, name) in PEERS.iter().enumerate().skip(1) {
            let mean = ratios.iter().map(|ratios| ratios[peer]).product::<f64>().cbrt();
            println!("    {mean:.2}x {name}");
            if peer == 1 || (peer, threads) == (2, 2) {
                report.headline(format!("Library, {label}, against {name}"), mean);
            }
        }
    }
    report
        .headline("Library, one hot key, against quick_cache", compare(report, Mix::HotKey, 2)?[1]);
    Ok(())
}

pub fn features(report: &mut Report) -> Result<()> {
    type Builder = CacheBuilder<u64, u64>;
    type Feature = (&'static str, fn(Builder) -> Builder);
    let features: [Feature; 5] = [
        ("plain LRU", |it| it),
        ("weigher", |it| it.weigher(|_, _| black_box(8)).max_weight(8 * CAPACITY as u64)),
        ("listener", |it| it.removal_listener(|key, _, _| _ = black_box(key))),
        ("a TTL on every entry", |it| it.default_ttl(Duration::from_secs(3600))),
        ("W-TinyLFU", |it| it.policy(Policy::TinyLfu)),
    ];
    for mix in [Mix::Reads, Mix::GetOrPut] {
        let workload = Workload::new(mix, 2);
        report.compare(
            &format!("Features, {mix:?}, 2 threads"),
            RATE,
            &features.map(|it| it.0),
            |index| {
                Ok([workload
                    .run(features[index].1(Cache::builder().max_capacity(CAPACITY)).build()?)])
            },
        )?;
    }
    Ok(())
}
