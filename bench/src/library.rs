//! The library beside other Rust caches, and what its own features cost.

use std::hint::black_box;
use std::sync::{Arc, Barrier};
use std::time::{Duration, Instant};

use anyhow::Result;
use parking_lot::Mutex;
use rand::prelude::*;
use warmcache::{Cache, CacheBuilder, Policy};

use crate::report::{Report, Unit};
use crate::subject::{Key, Subject, Value};

const CAPACITY: usize = 100_000;
const RUN_TIME: Duration = Duration::from_millis(500);
const RATE: [Unit; 1] = [Unit::More("million operations a second")];
const PEERS: [&str; 5] = ["warmcache", "quick_cache", "moka", "foyer-memory", "Mutex<lru>"];

#[derive(Clone, Copy, Debug, PartialEq)]
enum Mix {
    Reads,
    QuarterWrites,
    /// Over ten times as many keys as fit.
    GetOrPut,
    HotKey,
}

struct Workload<K: Key> {
    mix: Mix,
    threads: usize,
    /// The keys that are asked for, each by its rank in popularity.
    ranks: Vec<u32>,
    keys: K::Table,
}

impl<K: Key> Workload<K> {
    fn new(mix: Mix, threads: usize) -> Self {
        let distinct = match mix {
            Mix::Reads | Mix::QuarterWrites => CAPACITY,
            Mix::GetOrPut => 10 * CAPACITY,
            Mix::HotKey => 1,
        };
        let zipf = rand_distr::Zipf::new(distinct as f64, 0.99).expect("valid parameters");
        let ranks =
            StdRng::seed_from_u64(1).sample_iter(zipf).take(1 << 22).map(|rank| rank as u32 - 1);
        Self { mix, threads, ranks: ranks.collect(), keys: K::table(distinct.max(CAPACITY)) }
    }

    fn run<V: Value>(&self, cache: impl Subject<K, V>) -> f64 {
        // Shuffled, so that no cache has its hot keys side by side in memory.
        let mut resident: Vec<_> = (0..CAPACITY as u32).collect();
        resident.shuffle(&mut StdRng::seed_from_u64(2));
        for rank in resident {
            K::with(&self.keys, rank, |key| cache.put(key.clone(), V::of(rank)));
        }
        self.apply(&cache, &self.ranks[..1 << 19]);

        let start = Barrier::new(self.threads);
        let work = |thread: usize| {
            let chunks = self.ranks.chunks(1024).cycle().skip(thread * 4096 / self.threads);
            start.wait();
            let began = Instant::now();
            let done = chunks
                .take_while(|_| began.elapsed() < RUN_TIME)
                .map(|ranks| self.apply(&cache, ranks));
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

    fn apply<V: Value>(&self, cache: &impl Subject<K, V>, ranks: &[u32]) -> usize {
        for (index, &rank) in ranks.iter().enumerate() {
            let writes = self.mix == Mix::QuarterWrites && index % 4 == 0;
            K::with(&self.keys, rank, |key| {
                if writes || black_box(cache.get(key)).is_none() && self.mix == Mix::GetOrPut {
                    cache.put(key.clone(), V::of(rank));
                }
            });
        }
        ranks.len()
    }

    /// moka and foyer are set to LRU, which quick_cache does not have.
    fn run_peer<V: Value>(&self, peer: usize) -> f64 {
        let moka =
            || moka::sync::Cache::builder().eviction_policy(moka::policy::EvictionPolicy::lru());
        let foyer = || {
            foyer_memory::CacheBuilder::new(CAPACITY)
                .with_eviction_config(foyer_memory::LruConfig::default())
        };
        match peer {
            0 => self.run::<V>(Cache::new(CAPACITY)),
            1 => self.run::<V>(quick_cache::sync::Cache::new(CAPACITY)),
            2 => self.run::<V>(moka().max_capacity(CAPACITY as u64).build()),
            3 => self.run::<V>(foyer().build()),
            _ => self
                .run::<V>(Mutex::new(lru::LruCache::new(CAPACITY.try_into().expect("not zero")))),
        }
    }
}

pub fn against_peers(report: &mut Report) -> Result<()> {
    for (threads, label) in [(1, "1 thread"), (2, "2 threads"), (100, "100 threads")] {
        let means = three_workloads::<u64, u64>(report, label, threads, &PEERS)?;
        report.headline(format!("Library, {label}, against quick_cache"), means[1]);
        if threads == 2 {
            report.headline(format!("Library, {label}, against moka"), means[2]);
        }
    }
    for (threads, label) in [(1, "String to Arc, 1 thread"), (2, "String to Arc, 2 threads")] {
        three_workloads::<String, Arc<u64>>(report, label, threads, &PEERS[..2])?;
    }
    let ratios = compare::<u64, u64>(report, "2 threads", Mix::HotKey, 2, &PEERS)?;
    report.headline("Library, one hot key, against quick_cache", ratios[1]);
    Ok(())
}

/// Returns the geometric mean of warmcache's ratios against each peer.
fn three_workloads<K: Key, V: Value>(
    report: &Report,
    label: &str,
    threads: usize,
    peers: &[&str],
) -> Result<Vec<f64>> {
    let mut means = vec![1.0; peers.len()];
    for mix in [Mix::Reads, Mix::QuarterWrites, Mix::GetOrPut] {
        let ratios = compare::<K, V>(report, label, mix, threads, peers)?;
        means.iter_mut().zip(ratios).for_each(|(mean, ratio)| *mean *= ratio.cbrt());
    }
    println!("\n## Library, {label}: geometric mean of the three");
    means.iter().zip(peers).skip(1).for_each(|(mean, name)| println!("    {mean:.2}x {name}"));
    Ok(means)
}

fn compare<K: Key, V: Value>(
    report: &Report,
    label: &str,
    mix: Mix,
    threads: usize,
    peers: &[&str],
) -> Result<Vec<f64>> {
    let (workload, title) =
        (Workload::<K>::new(mix, threads), format!("Library, {label}, {mix:?}"));
    let [ratios] =
        report.compare(&title, RATE, peers, |peer| Ok([workload.run_peer::<V>(peer)]))?;
    Ok(ratios)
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
        let workload = Workload::<u64>::new(mix, 2);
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
