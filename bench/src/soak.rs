//! A thousand connections for five minutes, with snapshots and resizes. A fifth of them stall or
//! vanish, over and over. Any error for one of the others ends the run.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use rand::prelude::*;
use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::peers::{BOTH_CORES, Kind, Peer, free_address};
use crate::proto::SetMaxCapacityRequest;
use crate::troublemakers::TROUBLES;
use crate::wire::{Action, Protocol, Session, block_on};

const CONNECTIONS: u64 = 1000;
const TROUBLEMAKERS: u64 = 200;
/// Holds a megabyte, and is overwritten all the time.
const LARGE_KEY: u64 = KEYS;
const FLAGS: &str = "--journal write --max-capacity 500k --max-bytes-in-flight 64MiB";
const MINUTES: u32 = 5;
const KEYS: u64 = 1_000_000;
const CAPACITIES: [u64; 2] = [250_000, 500_000];

pub fn run() -> Result<()> {
    println!("\n## Soak: {CONNECTIONS} connections, {FLAGS}, a save and a resize every 5 seconds");
    block_on(async {
        let metrics = free_address()?;
        let flags = format!("{FLAGS} --metrics-listen {metrics}");
        let peer = Peer::start(Kind::Warmcache, &flags, BOTH_CORES).await?;
        peer.fill(KEYS, 100).await?;
        let (address, end) = (peer.address, Instant::now() + Duration::from_secs(60) * MINUTES);
        let connection = |seed: u64| async move {
            let protocol =
                [Protocol::Pipeline, Protocol::Unary, Protocol::RustClient, Protocol::BatchGet]
                    [seed as usize % 4];
            let (mut session, mut random) =
                (Session::open(protocol, address, 100).await?, SmallRng::seed_from_u64(seed));
            let mut done = 0;
            while Instant::now() < end {
                let keys: [u64; 4] = std::array::from_fn(|_| random.random_range(0..KEYS));
                session
                    .round(if random.random() { Action::Put } else { Action::Get }, &keys)
                    .await?;
                done += keys.len();
                tokio::time::sleep(Duration::from_millis(random.random_range(20..100))).await;
            }
            anyhow::Ok(done)
        };
        let load = try_join_all(
            (TROUBLEMAKERS + 1..CONNECTIONS)
                .map(|seed| async move { tokio::spawn(connection(seed)).await? }),
        );
        let trouble = try_join_all((0..TROUBLEMAKERS).map(|seed| make_trouble(seed, address, end)));
        let (done, slowest, troubles, ()) =
            tokio::try_join!(load, use_large_values(address, end), trouble, administer(&peer))?;
        println!("    {} operations, no errors", done.iter().sum::<usize>());
        println!("    the slowest put and get of a megabyte took {slowest:.2?}");
        tokio::time::sleep(Duration::from_secs(1)).await;
        println!(
            "    {} troubles, of which the server ended {}; {} bytes in flight afterwards",
            troubles.iter().sum::<usize>(),
            metric(metrics, "stalls_ended_total").await?,
            metric(metrics, r#"limit_used{limit="bytes-in-flight"}"#).await?,
        );
        Ok(())
    })
}

/// Returns how many times.
async fn make_trouble(seed: u64, address: SocketAddr, end: Instant) -> Result<usize> {
    let (mut random, mut count) = (SmallRng::seed_from_u64(seed), 0);
    tokio::time::sleep(Duration::from_millis(random.random_range(0..10_000))).await;
    while let Some(left) = end.checked_duration_since(Instant::now()) {
        let time = Duration::from_secs(random.random_range(1..90)).min(left);
        TROUBLES[random.random_range(0..TROUBLES.len())].make(address, LARGE_KEY, time).await?;
        count += 1;
    }
    Ok(count)
}

/// These need the room that the troublemakers take. Returns the longest that a pair took.
async fn use_large_values(address: SocketAddr, end: Instant) -> Result<Duration> {
    let mut session = Session::open(Protocol::Unary, address, 1_000_000).await?;
    let mut slowest = Duration::ZERO;
    while Instant::now() < end {
        let started = Instant::now();
        for action in [Action::Put, Action::Get] {
            ensure!(session.round(action, &[LARGE_KEY]).await? == 1, "the large value is gone");
        }
        slowest = slowest.max(started.elapsed());
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
    Ok(slowest)
}

async fn metric(address: SocketAddr, name: &str) -> Result<String> {
    let (mut socket, mut page) = (tokio::net::TcpStream::connect(address).await?, String::new());
    socket.write_all(b"GET /metrics HTTP/1.1\r\nHost: bench\r\n\r\n").await?;
    socket.read_to_string(&mut page).await?;
    let value = page.lines().find_map(|line| line.strip_prefix(&format!("warmcache_{name} ")));
    Ok(value.context("no such metric")?.into())
}

async fn administer(peer: &Peer) -> Result<()> {
    let (mut admin, mut ticks) =
        (peer.admin().await?, tokio::time::interval(Duration::from_secs(5)));
    for minute in 1..=MINUTES {
        for capacity in CAPACITIES.into_iter().cycle().take(12) {
            ticks.tick().await;
            admin
                .set_max_capacity(SetMaxCapacityRequest {
                    max_capacity: Some(capacity),
                    max_bytes: None,
                })
                .await?;
            peer.save().await?;
        }
        let (now, peak) =
            (peer.process.resident_bytes()? / 1e6, peer.process.take_peak_bytes()? / 1e6);
        println!("    minute {minute}: {now:.0} MB resident, {peak:.0} MB at most");
    }
    Ok(())
}
