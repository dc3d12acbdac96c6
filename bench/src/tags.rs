//! What tags and named caches cost.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use warmcache::client::{Client, PutOptions};

use crate::peers::{BOTH_CORES, FIRST_CORE, Kind, Peer};
use crate::process::on_second_core;
use crate::proto::CreateCacheRequest;
use crate::report::{Report, Unit};
use crate::throughput::{UNITS, pipelined};
use crate::wire::{Action, Protocol, block_on, key};

const ENTRIES: u64 = 1_000_000;

async fn connect(peer: &Peer) -> Result<Client> {
    Ok(Client::builder(peer.address.to_string()).timeout(Duration::from_secs(60)).connect().await?)
}

async fn fill(client: &Client, count: u64, tags: impl Fn(u64) -> Vec<String>) -> Result<()> {
    for start in (0..count).step_by(5000) {
        let put = |it| (key(it), vec![0; 100], PutOptions::default().tags(tags(it)));
        client.put_many_with((start..count.min(start + 5000)).map(put)).await?;
    }
    Ok(())
}

/// One that every entry has, one that a hundred share, and one of its own.
fn three_tags(number: u64) -> Vec<String> {
    vec!["all".into(), format!("shelf:{}", number / 100), format!("product:{number}")]
}

pub fn run(report: &Report) -> Result<()> {
    let tags = |index: usize| move |it| if index == 0 { three_tags(it) } else { Vec::new() };
    let hits = async |index| {
        let peer = Peer::start(Kind::Warmcache, "", FIRST_CORE).await?;
        fill(&connect(&peer).await?, 100_000, tags(index)).await?;
        pipelined(&peer, Protocol::Pipeline, Action::Get).await
    };
    let names = ["three tags", "no tags"];
    on_second_core(|| report.compare("Pipeline gets", UNITS, &names, |it| block_on(hits(it))))?;

    let memory = async |index| {
        let peer = Peer::start(Kind::Warmcache, "", BOTH_CORES).await?;
        let (client, before) = (connect(&peer).await?, peer.process.resident_bytes()?);
        fill(&client, ENTRIES, tags(index)).await?;
        let figures =
            [peer.process.resident_bytes()? - before, client.stats().await?.used_bytes as f64];
        Ok(figures.map(|bytes| bytes / ENTRIES as f64))
    };
    let units = ["resident bytes an entry", "used_bytes an entry"].map(Unit::Less);
    report.compare("A million entries", units, &names, |it| block_on(memory(it)))?;

    let units = ["the call, ms", "until the entries are freed, ms"].map(Unit::Less);
    let names = ["a million have it", "one has it", "Redis: a million in a set"];
    report.compare("Invalidating a tag, among a million entries", units, &names, |index| {
        match index {
            0 => block_on(invalidate("all", 0)),
            1 => block_on(invalidate("product:7", ENTRIES - 1)),
            _ => block_on(remove_set_in_redis()),
        }
    })?;

    let units = [Unit::Less("resident KB each")];
    report.compare("256 idle caches", units, &["warmcache"], |_| block_on(idle_caches())).map(drop)
}

fn millis(since: Instant) -> f64 {
    since.elapsed().as_secs_f64() * 1e3
}

async fn invalidate(tag: &str, left: u64) -> Result<[f64; 2]> {
    let peer = Peer::start(Kind::Warmcache, "", BOTH_CORES).await?;
    let client = connect(&peer).await?;
    fill(&client, ENTRIES, three_tags).await?;
    // Opens the pipeline.
    client.invalidate_tags(["unused"]).await?;
    let started = Instant::now();
    client.invalidate_tags([tag]).await?;
    let call = millis(started);
    while client.stats().await?.size > left {
        ensure!(started.elapsed().as_secs() < 60, "the entries stay");
        tokio::time::sleep(Duration::from_millis(5)).await;
    }
    Ok([call, millis(started)])
}

/// As tags are usually made there: a set of keys, and a script so that they go in one step.
async fn remove_set_in_redis() -> Result<[f64; 2]> {
    let peer = Peer::start(Kind::Redis, "", BOTH_CORES).await?;
    peer.fill(ENTRIES, 100).await?;
    let each = "EVAL \"for _, key in ipairs(redis.call";
    peer.redis(&format!("{each}('KEYS', '*')) do redis.call('SADD', 'all', key) end return 0\" 0"))
        .await?;
    let started = Instant::now();
    peer.redis(&format!(
        "{each}('SMEMBERS', 'all')) do redis.call('UNLINK', key) end return 0\" 0"
    ))
    .await?;
    let took = millis(started);
    ensure!(peer.redis("DBSIZE").await?.trim_start_matches(':').trim() == "1", "keys are left");
    Ok([took; 2])
}

async fn idle_caches() -> Result<[f64; 1]> {
    let peer = Peer::start(Kind::Warmcache, "--journal write", BOTH_CORES).await?;
    let (mut admin, before) = (peer.admin().await?, peer.process.resident_bytes()?);
    for name in (0..256).map(|it: u32| it.to_string()) {
        admin.create_cache(CreateCacheRequest { name: name.clone(), ..Default::default() }).await?;
        let client = Client::builder(peer.address.to_string()).cache(name).connect().await?;
        client.put("key", "value").await?;
    }
    tokio::time::sleep(Duration::from_secs(3)).await;
    Ok([(peer.process.resident_bytes()? - before) / 256e3])
}
