//! Resident memory: for each entry, after long churn, after a shrink, and under a memory limit.

use std::time::Duration;

use anyhow::{Result, ensure};
use rand::prelude::*;

use crate::peers::{BOTH_CORES, Kind, Peer};
use crate::persistence::shuffle;
use crate::proto::{ClearRequest, GetStatsRequest, SetMaxCapacityRequest};
use crate::report::{Report, Unit};
use crate::wire::{Action, Protocol, Session, block_on};

const ENTRIES: u64 = 1_000_000;
const LIMIT: f64 = (512 << 20) as f64;

pub fn run(report: &mut Report) -> Result<()> {
    let per_entry = async |(kind, flags)| {
        let peer = Peer::start(kind, flags, BOTH_CORES).await?;
        peer.fill(ENTRIES, 100).await?;
        let filled = peer.process.resident_bytes()?;
        shuffle(&peer, ENTRIES).await?;
        Ok([filled, peer.process.resident_bytes()?].map(|bytes| bytes / ENTRIES as f64))
    };
    let kinds = [
        (Kind::Warmcache, ""),
        (Kind::Memcached, ""),
        (Kind::Redis, ""),
        (Kind::Warmcache, "--policy tinylfu --default-ttl 1h"),
    ];
    let names = ["warmcache", "memcached", "Redis", "warmcache, TinyLFU and a TTL"];
    let units =
        ["resident bytes an entry, whole process", "the same, once every key has been read"]
            .map(Unit::Less);
    let [_, ratios] =
        report.compare("Memory", units, &names, |index| block_on(per_entry(kinds[index])))?;
    report.headline("Memory an entry, against the smaller peer", ratios[1].min(ratios[2]));

    let units =
        ["highest", "at the end", "after a shrink to a quarter", "after a clear"].map(Unit::Less);
    let title = "Resident memory over the 512 MiB limit, through 5 GB of puts from 10 B to 1 MB";
    let contenders = ["sizes mixed", "sizes in phases"];
    report.compare(title, units, &contenders, |index| block_on(with_max_bytes(index == 1)))?;

    let units = [Unit::Less("highest"), Unit::More("entries, at the emptiest end of a phase")];
    let title = "Shares of --memory-limit 200MiB, through the same puts and a save each second";
    report
        .compare(title, units, &contenders, |index| block_on(with_memory_limit(index == 1, "")))?;
    let flags = "--journal write --policy tinylfu --default-ttl 1h";
    report.compare(&format!("The same, {flags}"), units, &contenders, |index| {
        block_on(with_memory_limit(index == 1, flags))
    })?;

    let title = "A start with 64 MiB of 15 MiB values";
    report.compare(title, [Unit::Less("highest resident MiB")], &["warmcache"], |_| {
        block_on(async {
            let mut peer = Peer::start(Kind::Warmcache, "--max-bytes 64MiB", BOTH_CORES).await?;
            let mut session = Session::open(Protocol::Pipeline, peer.address, 15 << 20).await?;
            session.round(Action::Put, &[1, 2, 3, 4]).await?;
            peer.save().await?;
            peer.restart().await?;
            let stats = peer.admin().await?.get_stats(GetStatsRequest {}).await?;
            ensure!(stats.get_ref().size() == 4, "the start lost entries");
            Ok([peer.process.take_peak_bytes()? / f64::from(1 << 20)])
        })
    })?;
    Ok(())
}

async fn with_max_bytes(in_phases: bool) -> Result<[f64; 4]> {
    let peer =
        Peer::start(Kind::Warmcache, "--max-bytes 512MiB --max-capacity 100M", BOTH_CORES).await?;
    churn(&peer, in_phases).await?;
    let (peak, end, mut admin) =
        (peer.process.take_peak_bytes()?, peer.process.resident_bytes()?, peer.admin().await?);
    admin
        .set_max_capacity(SetMaxCapacityRequest { max_capacity: None, max_bytes: Some(128 << 20) })
        .await?;
    let shrunk = peer.process.resident_bytes()?;
    admin.clear(ClearRequest::default()).await?;
    Ok([peak, end, shrunk, peer.process.resident_bytes()?].map(|bytes| bytes / LIMIT))
}

async fn with_memory_limit(in_phases: bool, flags: &str) -> Result<[f64; 2]> {
    let flags = format!("--memory-limit 200MiB --max-capacity 100M --snapshot-keep 1 {flags}");
    let peer = Peer::start(Kind::Warmcache, &flags, BOTH_CORES).await?;
    let save_each_second = async {
        loop {
            tokio::time::sleep(Duration::from_secs(1)).await;
            peer.save().await?;
        }
    };
    let least = tokio::select! {
        least = churn(&peer, in_phases) => least,
        failure = save_each_second => failure,
    }?;
    Ok([peer.process.take_peak_bytes()?, least as f64].map(|bytes| bytes / f64::from(200 << 20)))
}

/// Sizes are log-uniform: over the whole range, or over one decade at a time, which is harder on an
/// allocator because what one phase frees is of the wrong size for the next. Returns the least
/// `used_bytes` at the end of a phase.
async fn churn(peer: &Peer, in_phases: bool) -> Result<u64> {
    let mut least = u64::MAX;
    let open = || Session::open(Protocol::Pipeline, peer.address, 0);
    let (mut sessions, mut random) = ([open().await?, open().await?], SmallRng::seed_from_u64(1));
    let (bytes, mut next_key) = (bytes::Bytes::from(vec![b'v'; 1_000_000]), 0);
    for phase in [1.0, 5.0, 2.0, 4.0, 3.0, 1.0, 3.0, 5.0, 2.0, 4.0] {
        let (mut written, exponents) = (0, if in_phases { phase..phase + 1.0 } else { 1.0..6.0 });
        while written < 512 << 20 {
            let session = &mut sessions[random.random_range(0..2)];
            session.value =
                bytes.slice(..10f64.powf(random.random_range(exponents.clone())) as usize);
            let count = if in_phases { (50_000 / session.value.len()).clamp(1, 256) } else { 1 };
            let keys: Vec<_> = (next_key..).take(count).collect();
            session.round(Action::Put, &keys).await?;
            next_key += count as u64;
            written += count * (session.value.len() + 80);
            // Gets keep some old entries alive among the new.
            let recent = next_key.saturating_sub(random.random_range(1..=8000 * count as u64));
            session.round(Action::Get, &[recent]).await?;
        }
        let stats = peer.admin().await?.get_stats(GetStatsRequest {}).await?;
        least = least.min(stats.get_ref().used_bytes());
    }
    Ok(least)
}
