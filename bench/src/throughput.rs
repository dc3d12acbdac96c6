//! Operations for each second of server CPU, with the server on one core and the load on the other.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use futures_util::future::try_join_all;
use rand::prelude::*;

use crate::peers::{FIRST_CORE, Kind, Peer, free_address, scratch};
use crate::process::{Process, on_second_core};
use crate::report::{Report, Unit};
use crate::wire::{Action, Protocol, Session, block_on};

const RUN_TIME: Duration = Duration::from_secs(2);
pub const UNITS: [Unit; 2] = [
    Unit::Less("server CPU microseconds an operation"),
    Unit::More("thousand operations a second"),
];

#[derive(Clone, Copy)]
pub struct Load {
    action: Action,
    connections: usize,
    depth: usize,
    pub keys: u64,
    value_len: usize,
}

pub const PIPELINED: Load =
    Load { action: Action::Get, connections: 4, depth: 32, keys: 100_000, value_len: 100 };
const ONE_AT_A_TIME: Load = Load { connections: 50, depth: 1, ..PIPELINED };

impl Load {
    /// Uniformly random keys, all present. `processes` are those whose CPU counts.
    async fn measure(
        self,
        protocol: Protocol,
        address: SocketAddr,
        processes: &[&Process],
    ) -> Result<[f64; 2]> {
        let open = (0..self.connections).map(|_| Session::open(protocol, address, self.value_len));
        let sessions = try_join_all(open).await?;
        let cpu = || processes.iter().map(|process| process.cpu_seconds()).sum::<Result<f64>>();
        let (cpu_before, started) = (cpu()?, Instant::now());
        let drive = |(seed, mut session): (u64, Session)| {
            tokio::spawn(async move {
                let (mut random, mut keys, mut done) =
                    (SmallRng::seed_from_u64(seed), vec![0; self.depth], 0);
                while started.elapsed() < RUN_TIME {
                    keys.fill_with(|| random.random_range(0..self.keys));
                    ensure!(
                        session.round(self.action, &keys).await? == keys.len(),
                        "a key was missing"
                    );
                    done += keys.len();
                }
                Ok(done as f64)
            })
        };
        let done: f64 =
            try_join_all((0..).zip(sessions).map(drive)).await?.into_iter().sum::<Result<_>>()?;
        Ok([(cpu()? - cpu_before) / done * 1e6, done / started.elapsed().as_secs_f64() / 1e3])
    }

    async fn start(self, kind: Kind, flags: &str) -> Result<Peer> {
        let peer = Peer::start(kind, flags, FIRST_CORE).await?;
        if kind != Kind::EmptyTonic && self.action != Action::Increment {
            peer.fill(self.keys, self.value_len).await?;
        }
        Ok(peer)
    }

    /// Each run has a fresh server. Returns the ratio of CPU use against the second contender.
    fn compare(self, report: &Report, title: &str, contenders: &[Contender]) -> Result<f64> {
        let names: Vec<_> = contenders.iter().map(|contender| contender.0).collect();
        let run = async |index: usize| {
            let (_, kind, protocol, flags) = contenders[index];
            let peer = self.start(kind, flags).await?;
            self.measure(protocol, peer.address, &[&peer.process]).await
        };
        on_second_core(|| {
            Ok(report.compare(title, UNITS, &names, |index| block_on(run(index)))?[0][1])
        })
    }
}

/// On a server that has been filled with 100,000 keys.
pub async fn pipelined(peer: &Peer, protocol: Protocol, action: Action) -> Result<[f64; 2]> {
    Load { action, ..PIPELINED }.measure(protocol, peer.address, &[&peer.process]).await
}

type Contender = (&'static str, Kind, Protocol, &'static str);

const fn ours(protocol: Protocol) -> Contender {
    ("warmcache", Kind::Warmcache, protocol, "")
}

const REDIS: Contender = ("Redis", Kind::Redis, Protocol::Redis, "");
const MEMCACHED: Contender = ("memcached", Kind::Memcached, Protocol::Memcached, "-t 1");
const ALL_THREE: [Contender; 3] = [ours(Protocol::Pipeline), REDIS, MEMCACHED];

pub fn server(report: &mut Report) -> Result<()> {
    let mget = ("Redis MGET", Kind::Redis, Protocol::RedisMget, "");
    let empty = ("an empty tonic handler", Kind::EmptyTonic, Protocol::Unary, "");
    let rows: [(&str, Load, &[Contender]); 5] = [
        ("Pipeline gets", PIPELINED, &ALL_THREE),
        ("Pipeline puts", Load { action: Action::Put, ..PIPELINED }, &ALL_THREE),
        ("BatchGet of 100", Load { depth: 100, ..PIPELINED }, &[ours(Protocol::BatchGet), mget]),
        ("Rust client, 1 in flight", ONE_AT_A_TIME, &[ours(Protocol::RustClient), REDIS]),
        ("Unary Get", ONE_AT_A_TIME, &[ours(Protocol::Unary), empty, REDIS]),
    ];
    for (title, load, contenders) in rows {
        let ratio = load.compare(report, title, contenders)?;
        report.headline(format!("{title}, against {}", contenders[1].0), ratio);
    }
    for (title, load, protocol) in [
        ("Pipeline puts", Load { action: Action::Put, ..PIPELINED }, Protocol::Pipeline),
        ("BatchGet of 100", Load { depth: 100, ..PIPELINED }, Protocol::BatchGet),
    ] {
        let limited = ("--memory-limit 1GiB", Kind::Warmcache, protocol, "--memory-limit 1GiB");
        let title = format!("{title}, under a limit that is not reached");
        load.compare(report, &title, &[limited, ours(protocol)])?;
    }
    Load { keys: 1, ..PIPELINED }
        .compare(report, "Pipeline gets of one hot key", &ALL_THREE)
        .map(drop)
}

pub fn counters(report: &Report) -> Result<()> {
    let load = Load { action: Action::Increment, keys: 1, ..PIPELINED };
    load.compare(report, "Pipeline increments of one key", &[ours(Protocol::Pipeline), REDIS])?;
    let contenders = [
        ("warmcache", Kind::Warmcache, Protocol::Pipeline, "--journal write"),
        ("Redis AOF", Kind::Redis, Protocol::Redis, "--appendonly yes --appendfsync no"),
    ];
    load.compare(report, "The same, --journal write", &contenders).map(drop)
}

pub fn large_values(report: &mut Report) -> Result<()> {
    for (size, value_len, keys, depth) in [("4 KB", 4000, 50_000, 32), ("1 MB", 1_000_000, 200, 1)]
    {
        for (action, verb) in [(Action::Get, "gets"), (Action::Put, "puts")] {
            let title = format!("Pipeline {verb} of {size}");
            let ratio = Load { action, value_len, keys, depth, ..PIPELINED }
                .compare(report, &title, &ALL_THREE)?;
            report.headline(format!("{title}, against Redis"), ratio);
        }
    }
    Ok(())
}

pub fn journal(report: &mut Report) -> Result<()> {
    let modes = [
        ("--journal write", "--appendonly yes --appendfsync no"),
        ("--journal fsync", "--appendonly yes --appendfsync always"),
    ];
    for (mode, redis) in modes {
        let contenders = [
            ("warmcache", Kind::Warmcache, Protocol::Pipeline, mode),
            ("Redis AOF", Kind::Redis, Protocol::Redis, redis),
        ];
        let ratio = Load { action: Action::Put, ..PIPELINED }.compare(
            report,
            &format!("Pipeline puts, {mode}"),
            &contenders,
        )?;
        report.headline(format!("Puts with {mode}, against Redis AOF"), ratio);
    }
    Ok(())
}

/// Three nodes and Envoy share the first core, and all their CPU counts.
pub fn proxy(report: &mut Report) -> Result<()> {
    let through_envoy = async |load: Load| {
        let (address, directory) = (free_address()?, scratch()?);
        let mut config = std::fs::read_to_string("deploy/envoy.yaml")?
            .replace("50050 }", &format!("{}}}", address.port()));
        let mut nodes = Vec::new();
        for port in 50051..=50053 {
            // Each has every key, so that filling need not know the ring.
            let node = load.start(Kind::Warmcache, "").await?;
            config = config.replace(&format!("{port} }}"), &format!("{}}}", node.address.port()));
            nodes.push(node);
        }
        std::fs::write(directory.path().join("envoy.yaml"), config)?;
        let envoy = Process::spawn(
            "envoy -c envoy.yaml --concurrency 1 --disable-hot-restart",
            FIRST_CORE,
            directory.path(),
        )?;
        let client = warmcache::client::Client::builder(address.to_string())
            .slots(warmcache::client::DEFAULT_SLOTS);
        client.timeout(Duration::from_secs(30)).connect_lazily()?.get("ready").await?;
        let processes: Vec<_> = nodes.iter().map(|node| &node.process).chain([&envoy]).collect();
        let before = envoy.cpu_seconds()?;
        let [cpu, rate] = load.measure(Protocol::ShardedClient, address, &processes).await?;
        Ok([cpu, (envoy.cpu_seconds()? - before) / (rate * RUN_TIME.as_secs_f64()) * 1e3, rate])
    };
    let direct = async |load: Load| {
        let node = load.start(Kind::Warmcache, "").await?;
        let [cpu, rate] =
            load.measure(Protocol::RustClient, node.address, &[&node.process]).await?;
        Ok([cpu, 0.0, rate])
    };
    let units = [UNITS[0], Unit::Less("of which Envoy's"), UNITS[1]];
    for depth in [1, 128, 4096] {
        let (load, title) = (
            Load { connections: 1, depth, ..PIPELINED },
            format!("One Rust client, {depth} gets in flight"),
        );
        on_second_core(|| {
            report.compare(&title, units, &["through Envoy", "one node, direct"], |index| {
                match index {
                    0 => block_on(through_envoy(load)),
                    _ => block_on(direct(load)),
                }
            })
        })?;
    }
    Ok(())
}
