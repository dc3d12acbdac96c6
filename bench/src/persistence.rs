//! Saving a million entries, and starting with them.

use std::io::Write;
use std::time::Instant;

use anyhow::{Result, ensure};

use crate::peers::{BOTH_CORES, Kind, Peer, scratch};
use crate::report::{Report, Unit};
use crate::wire::{Action, Session, block_on};

const ENTRIES: u64 = 1_000_000;
/// The size of warmcache's snapshot of them.
const SNAPSHOT_BYTES: usize = 120_000_000;

pub fn run(report: &mut Report) -> Result<()> {
    let start = async |kind| {
        let peer = Peer::start(kind, "", BOTH_CORES).await?;
        peer.fill(ENTRIES, 100).await?;
        shuffle(&peer, ENTRIES).await?;
        Ok(peer)
    };
    let mut peers = [block_on(start(Kind::Warmcache))?, block_on(start(Kind::Redis))?];
    let seconds = [Unit::Less("seconds")];
    let [ratios] = report.compare(
        "Save, with fsync",
        seconds,
        &["warmcache", "Redis SAVE", "a plain write"],
        |index| Ok([peers.get(index).map_or_else(plain_write, |peer| block_on(peer.save()))?]),
    )?;
    report.headline("Save, against Redis", ratios[1]);
    let [ratios] =
        report.compare("Start to serving", seconds, &["warmcache", "Redis"], |index| {
            block_on(async {
                let took = peers[index].restart().await?;
                shuffle(&peers[index], ENTRIES).await?;
                Ok([took])
            })
        })?;
    report.headline("Start to serving, against Redis", ratios[1]);
    Ok(())
}

/// Reads every key in a scattered order, so that recency has nothing to do with place in memory.
pub async fn shuffle(peer: &Peer, entries: u64) -> Result<()> {
    use rand::prelude::*;
    let mut keys: Vec<_> = (0..entries).collect();
    keys.shuffle(&mut SmallRng::seed_from_u64(1));
    let mut session = Session::open(peer.fastest_protocol(), peer.address, 0).await?;
    for keys in keys.chunks(256) {
        ensure!(session.round(Action::Get, keys).await? == keys.len(), "an entry is missing");
    }
    Ok(())
}

fn plain_write() -> Result<f64> {
    let (directory, block) = (scratch()?, vec![b'v'; 1_000_000]);
    let started = Instant::now();
    let mut file = std::fs::File::create(directory.path().join("plain"))?;
    (0..SNAPSHOT_BYTES / block.len()).try_for_each(|_| file.write_all(&block))?;
    file.sync_all()?;
    Ok(started.elapsed().as_secs_f64())
}
