//! Latency under an open-loop load, with and without a save, and during a clear.
//!
//! Operations fall due on a fixed schedule whatever the server does, and each is timed from when it
//! fell due. So a stall counts against every operation that it delays, sent yet or not.

use std::time::{Duration, Instant};

use anyhow::Result;
use rand::prelude::*;

use crate::peers::{BOTH_CORES, Kind, Peer};
use crate::persistence::shuffle;
use crate::proto::ClearRequest;
use crate::report::{Report, Unit};
use crate::wire::{Action, Session, block_on, key};

const ENTRIES: u64 = 1_000_000;
/// 50 operations each millisecond, every fourth burst of them puts.
const TICK: Duration = Duration::from_millis(1);
const BURST: usize = 50;
const QUIET_TIME: Duration = Duration::from_secs(2);

/// Latencies in milliseconds, for as long as `goes_on` says.
fn open_loop(peer: &Peer, goes_on: impl Fn() -> bool) -> Result<Vec<f64>> {
    block_on(async {
        let mut session = Session::open(peer.fastest_protocol(), peer.address, 100).await?;
        let (mut random, mut latencies, started) =
            (SmallRng::from_os_rng(), Vec::new(), Instant::now());
        for tick in (0..60_000).take_while(|_| goes_on()) {
            let due = started + TICK * tick;
            // tokio's timers are no finer than the tick.
            std::thread::sleep(due.saturating_duration_since(Instant::now()));
            let keys: [u64; BURST] = std::array::from_fn(|_| random.random_range(0..ENTRIES));
            session.round(if tick % 4 == 0 { Action::Put } else { Action::Get }, &keys).await?;
            latencies.push(due.elapsed().as_secs_f64() * 1e3);
        }
        Ok(latencies)
    })
}

/// Saves back to back for a while. Returns the bytes that a forked Redis had to copy.
async fn keep_saving(peer: &Peer) -> Result<f64> {
    let (started, mut copied) = (Instant::now(), 0f64);
    while started.elapsed() < QUIET_TIME {
        if peer.kind == Kind::Warmcache {
            peer.save().await?;
            continue;
        }
        peer.redis("BGSAVE").await?;
        let field = async |name: &str| -> Result<f64> {
            let info = peer.redis("INFO persistence").await?;
            Ok(info.lines().find_map(|line| line.strip_prefix(name)).unwrap_or_default().parse()?)
        };
        while field("rdb_bgsave_in_progress:").await? > 0.0 {
            tokio::time::sleep(Duration::from_millis(20)).await;
        }
        copied = copied.max(field("rdb_last_cow_size:").await?);
    }
    Ok(copied)
}

pub fn run(report: &mut Report) -> Result<()> {
    let measure = |index: usize| {
        let peer = block_on(async {
            let peer =
                Peer::start([Kind::Warmcache, Kind::Redis][index / 2], "", BOTH_CORES).await?;
            peer.fill(ENTRIES, 100).await?;
            shuffle(&peer, ENTRIES).await?;
            Ok(peer)
        })?;
        peer.process.take_peak_bytes()?;
        let before = peer.process.resident_bytes()?;
        let (mut latencies, copied) = std::thread::scope(|scope| {
            let beside = scope.spawn(|| match index % 2 {
                0 => block_on(keep_saving(&peer)),
                _ => {
                    std::thread::sleep(QUIET_TIME);
                    Ok(0.0)
                }
            });
            anyhow::Ok((
                open_loop(&peer, || !beside.is_finished())?,
                beside.join().expect("no panic")?,
            ))
        })?;
        latencies.sort_by(f64::total_cmp);
        let at = |share: f64| latencies[(latencies.len() as f64 * share) as usize];
        Ok([at(0.5), at(0.99), at(0.999), (peer.process.take_peak_bytes()? + copied) / before])
    };
    let units = ["p50, ms", "p99, ms", "p99.9, ms", "peak memory over that before"].map(Unit::Less);
    let names = ["warmcache, saving", "warmcache", "Redis, in BGSAVE", "Redis"];
    report
        .compare("50,000 operations a second on a million entries", units, &names, measure)
        .map(drop)
}

/// Clears by slots, as `prune` does, and by a prefix.
pub fn clears(report: &mut Report) -> Result<()> {
    let measure = |index: usize| {
        let request = [
            None,
            Some(ClearRequest { slots: (0..128).collect(), slot_count: 256, ..Default::default() }),
            Some(ClearRequest { prefix: key(0)[..9].into(), ..Default::default() }),
        ][index]
            .clone();
        let peer = block_on(async {
            let flags =
                "--journal write --journal-max-size 8GiB --max-capacity 20M --max-bytes 8GiB";
            let peer = Peer::start(Kind::Warmcache, flags, BOTH_CORES).await?;
            peer.fill(10 * ENTRIES, 100).await?;
            Ok(peer)
        })?;
        let clear = async {
            tokio::time::sleep(QUIET_TIME).await;
            let Some(request) = request else { return Ok(0) };
            Ok(peer.admin().await?.clear(request).await?.into_inner().removed())
        };
        let (latencies, removed) = std::thread::scope(|scope| {
            let beside = scope.spawn(|| block_on(clear));
            anyhow::Ok((
                open_loop(&peer, || !beside.is_finished())?,
                beside.join().expect("no panic")?,
            ))
        })?;
        Ok([latencies.into_iter().fold(0.0, f64::max), removed as f64 / 1e6])
    };
    let units = [Unit::Less("longest stall, ms"), Unit::More("million removed")];
    let title = "50,000 operations a second on ten million entries, with --journal write";
    report.compare(title, units, &["no clear", "by slots", "by prefix"], measure).map(drop)
}
