//! Losing a primary, and what its standby costs until then, beside Valkey with a replica.

use std::time::Instant;

use anyhow::{Result, ensure};
use rand::prelude::*;
use rand_distr::Zipf;
use warmcache::client::Client;

use crate::pair::Pair;
use crate::peers::{BOTH_CORES, FIRST_CORE, Kind, Peer, SECOND_CORE};
use crate::process::on_second_core;
use crate::report::{Report, Unit};
use crate::throughput::{PIPELINED, UNITS, pipelined};
use crate::wire::{Action, Protocol, Session, block_on, until};

const SHARED: (&str, &str) = (BOTH_CORES, BOTH_CORES);
/// The standby shares its core with the load.
const APART: (&str, &str) = (FIRST_CORE, SECOND_CORE);
/// For the hit rate: the keys that are asked for, and the batches of 100 before and after the loss.
const KEYS: f64 = 1e6;
const BATCHES: (usize, usize) = (10_000, 1_000);

pub fn run(report: &Report) -> Result<()> {
    on_second_core(|| costs(report))?;
    for (title, kind, flags) in [
        ("LRU", Kind::Warmcache, "--max-capacity 100k"),
        ("W-TinyLFU", Kind::Warmcache, "--max-capacity 100k --policy tinylfu"),
        ("Valkey", Kind::Valkey, "--maxmemory 18mb --maxmemory-policy allkeys-lru"),
    ] {
        let (title, names) =
            (format!("Hit rate, {title}"), ["after a failover", "with no failure"]);
        let measure = |index| block_on(hit_rate(kind, flags, index == 0));
        report.compare(&title, [Unit::More("% of the next 100,000 gets")], &names, measure)?;
    }
    for entries in [1_000_000, 10_000_000] {
        let title = format!("kill -9 to the next write, at {entries} entries");
        let measure = |index| block_on(outage([Kind::Warmcache, Kind::Valkey][index], entries));
        report.compare(
            &title,
            [Unit::Less("seconds")],
            &["warmcache", "Valkey with Sentinel"],
            measure,
        )?;
    }
    Ok(())
}

fn costs(report: &Report) -> Result<()> {
    let alone = async |action| {
        let peer = Peer::start(Kind::Warmcache, "", FIRST_CORE).await?;
        peer.fill(PIPELINED.keys, 100).await?;
        pipelined(&peer, Protocol::Pipeline, action).await
    };
    let paired = async |kind, protocol, action| {
        let pair = Pair::start(kind, "", PIPELINED.keys, APART).await?;
        let figures = pipelined(&pair.primary, protocol, action).await?;
        pair.check_never_dropped().and(pair.check_in_sync().await).map(|()| figures)
    };
    report.compare(
        "Pipeline gets",
        UNITS,
        &["with a standby", "with none"],
        |index| match index {
            0 => block_on(paired(Kind::Warmcache, Protocol::Pipeline, Action::Get)),
            _ => block_on(alone(Action::Get)),
        },
    )?;
    let names = ["with a standby", "Valkey, WAIT after each batch", "with none"];
    report.compare("Pipeline puts", UNITS, &names, |index| match index {
        0 => block_on(paired(Kind::Warmcache, Protocol::Pipeline, Action::Put)),
        1 => block_on(paired(Kind::Valkey, Protocol::RedisWait, Action::Put)),
        _ => block_on(alone(Action::Put)),
    })?;
    Ok(())
}

/// A caller that fills what it misses, with keys by Zipf's law.
async fn hit_rate(kind: Kind, flags: &str, fails_over: bool) -> Result<[f64; 1]> {
    let mut pair = Pair::start(kind, flags, 0, SHARED).await?;
    let mut keys =
        SmallRng::seed_from_u64(1).sample_iter(Zipf::new(KEYS, 0.9)?).map(|it| it as u64);
    let mut play = async |peer: &Peer, batches: usize| {
        let (mut session, mut hits) =
            (Session::open(peer.fastest_protocol(), peer.address, 100).await?, 0);
        for _ in 0..batches {
            hits += session.round(Action::Get, &Vec::from_iter(keys.by_ref().take(100))).await?;
            let missed = std::mem::take(&mut session.missed);
            session.round(Action::Put, &missed).await?;
        }
        anyhow::Ok([hits as f64 / batches as f64])
    };
    play(&pair.primary, BATCHES.0).await?;
    if !fails_over {
        return play(&pair.primary, BATCHES.1).await;
    }
    pair.primary.process.kill();
    if kind == Kind::Valkey {
        pair.standby.redis("REPLICAOF NO ONE").await?;
    }
    // A stream that is opened at this instant may still be forwarded to the node that has gone.
    let (protocol, address) = (pair.standby.fastest_protocol(), pair.standby.address);
    until(async || Session::open(protocol, address, 0).await.map(drop)).await?;
    play(&pair.standby, BATCHES.1).await
}

/// Valkey's caller knows which node will take over, and asks it every 2 ms. Ours must find that out.
async fn outage(kind: Kind, entries: u64) -> Result<[f64; 1]> {
    let flags = if kind == Kind::Warmcache { "--max-capacity 20m --max-bytes 8GiB" } else { "" };
    let mut pair = Pair::start(kind, flags, entries, SHARED).await?;
    let addresses = format!("{},{}", pair.primary.address, pair.standby.address);
    let client = (kind == Kind::Warmcache)
        .then(|| Client::builder(addresses).connect_lazily())
        .transpose()?;
    match &client {
        Some(client) => client.put("before", "1").await?,
        None => pair.add_sentinels().await?,
    }
    // Neither should be killed at the same point of its heartbeats each time.
    tokio::time::sleep(std::time::Duration::from_millis(rand::random_range(1000..2000))).await;
    let killed = Instant::now();
    pair.primary.process.signal("KILL")?;
    let write = async || match &client {
        Some(client) => Ok(client.put("after", "1").await?),
        None => pair.standby.redis("SET after 1").await.map(drop),
    };
    until(write).await?;
    let seconds = killed.elapsed().as_secs_f64();
    let mut session =
        Session::open(pair.standby.fastest_protocol(), pair.standby.address, 0).await?;
    ensure!(session.round(Action::Get, &[0, entries - 1]).await? == 2, "it came back cold");
    Ok([seconds])
}
