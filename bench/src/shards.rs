//! What shards cost a get, what callers see of a scale, and what many shards cost the coordinator.

use std::process::Command;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use rand::prelude::*;
use rand_distr::Zipf;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::cluster::{Cluster, Etcd, ValkeyCaller, scale};
use crate::peers::{BOTH_CORES, FIRST_CORE, Kind, Peer};
use crate::process::{on_second_core, own_cpu_seconds};
use crate::report::{Report, Unit};
use crate::sleeper::Sleeper;
use crate::wire::{Action, Protocol, Session, block_on};

const KEYS: u64 = 100_000;
const RUN_TIME: Duration = Duration::from_secs(2);
const CPU: [Unit; 3] = [
    Unit::Less("CPU microseconds a get, in all"),
    Unit::Less("of which the client's"),
    Unit::Less("of which the servers'"),
];
const DEPTHS: [usize; 3] = [1, 128, 1024];
const PROGRAMS: [&str; 3] = [
    "node bench/clients/gets.cjs warmcache callers",
    "python bench/clients/gets.py warmcache tasks",
    "python bench/clients/gets.py warmcache many",
];
const MANY: usize = 200;

pub fn costs(report: &Report) -> Result<()> {
    on_second_core(|| {
        let (shards, alone) = (block_on(ours(true))?, block_on(ours(false))?);
        let valkeys = [block_on(valkey(true))?, block_on(valkey(false))?];
        for depth in DEPTHS {
            let names = [
                "3 shards",
                "one node",
                "3 shards, a plain stub",
                "Valkey Cluster of 3",
                "one Valkey",
            ];
            let title = format!("One Rust caller, {depth} gets in flight");
            report.compare(&title, CPU, &names, |index| match index {
                0 => block_on(gets(&shards, Protocol::RustClient, depth)),
                1 => block_on(gets(&alone, Protocol::RustClient, depth)),
                2 => block_on(gets(&shards, Protocol::Pipeline, depth)),
                _ => block_on(valkey_gets(&valkeys[index - 3], depth)),
            })?;
        }
        for program in PROGRAMS {
            for line in DEPTHS.map(|depth| format!("{program} {depth}")) {
                let measure = |index: usize| gets_by_program([&shards, &alone][index], &line);
                report.compare(&line, CPU, &["3 shards", "one node"], measure)?;
            }
        }
        Ok(())
    })
}

pub fn scaling(report: &Report) -> Result<()> {
    for policy in ["lru", "tinylfu"] {
        let (title, names) = (format!("Hit rate, {policy}"), ["3 shards", "3 to 4", "4 to 3"]);
        let measure = |index: usize| block_on(hit_rate(policy, [(3, 3), (3, 4), (4, 3)][index]));
        report.compare(&title, [Unit::More("% of 100,000 gets")], &names, measure)?;
    }
    for entries in [1_000_000, 10_000_000] {
        let title = format!("A scale under load, at {entries} entries, with standbys");
        let units =
            ["longest stall, ms", "the machine's own longest pause, ms", "seconds"].map(Unit::Less);
        let measure = |index: usize| block_on(stall(entries, [(2, 2), (1, 2), (2, 1)][index]));
        report.compare(&title, units, &["no scale", "1 to 2", "2 to 1"], measure)?;
    }
    Ok(())
}

async fn ours(has_shards: bool) -> Result<Cluster> {
    let cluster = match has_shards {
        true => Cluster::start((3, 3), "", FIRST_CORE).await?,
        false => Cluster::alone(Peer::start(Kind::Warmcache, "", FIRST_CORE).await?),
    };
    cluster.nodes[0].fill(KEYS, 100).await.map(|()| cluster)
}

async fn valkey(has_shards: bool) -> Result<Cluster> {
    let cluster = match has_shards {
        true => Cluster::of_valkey(3, FIRST_CORE).await?,
        false => Cluster::alone(Peer::start(Kind::Valkey, "", FIRST_CORE).await?),
    };
    let mut caller = ValkeyCaller::open(&cluster).await?;
    for keys in Vec::from_iter(0..KEYS).chunks(256) {
        caller.round(Action::Put, keys).await?;
    }
    Ok(cluster)
}

async fn gets(cluster: &Cluster, protocol: Protocol, depth: usize) -> Result<[f64; 3]> {
    let mut session = Session::open(protocol, cluster.address(), 100).await?;
    cpu_of(cluster, depth, async |keys| session.round(Action::Get, keys).await).await
}

async fn valkey_gets(cluster: &Cluster, depth: usize) -> Result<[f64; 3]> {
    let mut caller = ValkeyCaller::open(cluster).await?;
    cpu_of(cluster, depth, async |keys| caller.round(Action::Get, keys).await).await
}

async fn cpu_of(
    cluster: &Cluster,
    depth: usize,
    mut get: impl AsyncFnMut(&[u64]) -> Result<usize>,
) -> Result<[f64; 3]> {
    let (mut random, mut keys, mut done) = (SmallRng::seed_from_u64(1), vec![0; depth], 0.0);
    let (before, started) = ([own_cpu_seconds()?, cluster.cpu_seconds()?], Instant::now());
    while started.elapsed() < RUN_TIME {
        keys.fill_with(|| random.random_range(0..KEYS));
        ensure!(get(&keys).await? == depth, "a key was missing");
        done += depth as f64;
    }
    cpu_since(cluster, before, done)
}

/// The program's start counts as if it had got keys at its usual rate meanwhile.
fn gets_by_program(cluster: &Cluster, line: &str) -> Result<[f64; 3]> {
    let (before, started) = ([own_cpu_seconds()?, cluster.cpu_seconds()?], Instant::now());
    let line = format!("{line} {} {KEYS}", cluster.address());
    let output = Command::new("env").args(line.split(' ')).output()?;
    ensure!(output.status.success(), "{line}: {output:?}");
    let rate: f64 = str::from_utf8(&output.stdout)?.trim().parse()?;
    cpu_since(cluster, before, rate * started.elapsed().as_secs_f64())
}

fn cpu_since(cluster: &Cluster, before: [f64; 2], gets: f64) -> Result<[f64; 3]> {
    let (client, servers) = (own_cpu_seconds()? - before[0], cluster.cpu_seconds()? - before[1]);
    Ok([client + servers, client, servers].map(|seconds| seconds / gets * 1e6))
}

/// A caller that fills what it misses, with keys by Zipf's law. It counts from the end of the scale.
async fn hit_rate(policy: &str, (before, after): (usize, usize)) -> Result<[f64; 1]> {
    let flags = format!("--max-capacity 30k --policy {policy}");
    let cluster = Cluster::start((4, before), &flags, BOTH_CORES).await?;
    let mut keys = SmallRng::seed_from_u64(1).sample_iter(Zipf::new(1e6, 0.9)?).map(|it| it as u64);
    let mut session = Session::open(Protocol::Pipeline, cluster.address(), 100).await?;
    let mut play = async |batches: usize| {
        let mut hits = 0;
        for _ in 0..batches {
            hits += session.round(Action::Get, &Vec::from_iter(keys.by_ref().take(100))).await?;
            let missed = std::mem::take(&mut session.missed);
            session.round(Action::Put, &missed).await?;
        }
        anyhow::Ok([hits as f64 / batches as f64])
    };
    play(10_000).await?;
    // With no traffic meanwhile, which would warm whatever had gone cold.
    scale(cluster.address(), after)?;
    play(1000).await
}

/// Bursts of 50 calls, about a millisecond apart, of which a quarter are puts. None may fail or miss.
async fn stall(entries: u64, (before, after): (usize, usize)) -> Result<[f64; 3]> {
    let flags = "--max-capacity 20m --max-bytes 8GiB";
    let cluster = Cluster::start((4, before), flags, BOTH_CORES).await?;
    cluster.nodes[0].fill(entries, 100).await?;
    let address = cluster.address();
    // Filling at full speed can cost a shard its standby for a while.
    scale(address, before)?;
    let mut session = Session::open(Protocol::RustClient, address, 100).await?;
    let (mut random, mut longest) = (SmallRng::seed_from_u64(1), Duration::ZERO);
    let (started, sleeper) = (Instant::now(), Sleeper::start());
    let scaling = spawn_blocking(move || scale(address, after).map(|()| started.elapsed()));
    for burst in (0..).take_while(|_| !scaling.is_finished() || started.elapsed() < RUN_TIME) {
        let keys: [u64; 50] = std::array::from_fn(|_| random.random_range(0..entries));
        let (action, sent) =
            (if burst % 4 == 0 { Action::Put } else { Action::Get }, Instant::now());
        ensure!(session.round(action, &keys).await? == keys.len(), "a key has gone cold");
        longest = longest.max(sent.elapsed());
        sleep(Duration::from_micros(1)).await;
    }
    let [stall, pause] = [longest, sleeper.longest_pause()?].map(|it| it.as_secs_f64() * 1e3);
    Ok([stall, pause, scaling.await??.as_secs_f64()])
}

/// Real nodes, with no traffic. Together they keep two cores busy, so they get a long time-out.
pub fn many() -> Result<()> {
    block_on(async {
        let flags = "--threads 1 --no-persistence --failover-timeout 10s";
        let cluster = Cluster::start((MANY, 1), flags, BOTH_CORES).await?;
        let (etcd, address) = (cluster.etcd.as_ref().context("no etcd")?, cluster.address());
        cluster.nodes[0].fill(KEYS, 100).await?;
        println!("\n## {MANY} nodes on one etcd");
        let rest = Duration::from_secs(20);
        let steps: [(&str, &dyn Fn() -> Result<()>); 3] = [
            ("from 1 shard to 199", &|| scale(address, MANY - 1)),
            ("from 199 to 200", &|| scale(address, MANY)),
            ("at rest", &|| Ok(()).inspect(|()| std::thread::sleep(rest))),
        ];
        for (title, step) in steps {
            let (before, started) = (load_of(etcd, &cluster)?, Instant::now());
            step()?;
            let (after, seconds) = (load_of(etcd, &cluster)?, started.elapsed().as_secs_f64());
            let [reads, swaps, bytes, cpu, nodes] =
                [0, 1, 2, 3, 4].map(|it| after[it] - before[it]);
            println!(
                "  {title}: {seconds:.0} s, {swaps} swaps; each second {:.0} reads, {:.2} MB sent, \
                 {:.3} s of etcd's CPU and {:.4} s of a node's",
                reads / seconds,
                bytes / seconds / 1e6,
                cpu / seconds,
                nodes / seconds / MANY as f64
            );
        }
        let mut session = Session::open(Protocol::RustClient, address, 100).await?;
        for keys in Vec::from_iter(0..KEYS).chunks(1000) {
            ensure!(session.round(Action::Get, keys).await? == keys.len(), "a key has gone cold");
        }
        Ok(())
    })
}

/// So far: etcd's reads, swaps, bytes sent and CPU time, and the nodes' CPU time.
fn load_of(etcd: &Etcd, cluster: &Cluster) -> Result<[f64; 5]> {
    use std::io::Write;
    let mut socket = std::net::TcpStream::connect(etcd.address)?;
    socket.write_all(b"GET /metrics HTTP/1.0\r\n\r\n")?;
    let page = std::io::read_to_string(socket)?;
    let metric = |name: &str| -> Result<f64> {
        let value = page.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(' '));
        Ok(value.with_context(|| format!("etcd has no {name}"))?.parse()?)
    };
    Ok([
        metric("etcd_mvcc_range_total")?,
        metric("etcd_mvcc_put_total")?,
        metric("etcd_network_client_grpc_sent_bytes_total")?,
        etcd.process.cpu_seconds()?,
        cluster.cpu_seconds()?,
    ])
}
