//! Ten million entries beside one million: time for each entry, and the longest pauses.

use std::cell::Cell;
use std::time::{Duration, Instant};

use anyhow::Result;
use warmcache::Cache;

use crate::peers::{BOTH_CORES, Kind, Peer};
use crate::persistence::shuffle;
use crate::proto::SetMaxCapacityRequest;
use crate::report::{Report, Unit};
use crate::wire::block_on;

const SIZES: [u64; 2] = [1_000_000, 10_000_000];
const NAMES: [&str; 2] = ["1 million", "10 million"];

pub fn run(report: &mut Report) -> Result<()> {
    let server = async |entries: u64| {
        let mut peer =
            Peer::start(Kind::Warmcache, "--max-capacity 10M --max-bytes 4GiB", BOTH_CORES).await?;
        peer.fill(entries, 100).await?;
        shuffle(&peer, entries).await?;
        let (save, restore) = (peer.save().await?, peer.restart().await?);
        let (mut admin, started) = (peer.admin().await?, Instant::now());
        admin
            .set_max_capacity(SetMaxCapacityRequest {
                max_capacity: Some(entries / 10),
                max_bytes: None,
            })
            .await?;
        Ok([save, restore, started.elapsed().as_secs_f64()]
            .map(|seconds| seconds / entries as f64 * 1e9))
    };
    let units = ["save", "start to serving", "shrink to a tenth"].map(Unit::Less);
    report.compare("Server, nanoseconds an entry", units, &NAMES, |index| {
        block_on(server(SIZES[index]))
    })?;

    let units = [
        "put, while the tables grow",
        "get, during a save's copy",
        "get, during a shrink to a tenth",
        "get, beside an unrelated busy thread",
    ]
    .map(Unit::Less);
    report
        .compare("Library, longest call in milliseconds", units, &NAMES, |index| {
            pauses(SIZES[index])
        })
        .map(drop)
}

/// A get waits for any stripe that is locked, so the longest bounds the longest hold of a lock.
fn pauses(entries: u64) -> Result<[f64; 4]> {
    let cache = Cache::new(entries as usize);
    let longest = Cell::new(Duration::ZERO);
    let timed = |call: &dyn Fn()| {
        let started = Instant::now();
        call();
        longest.set(longest.get().max(started.elapsed()));
    };
    (0..entries).for_each(|key| timed(&|| _ = cache.put(key, std::sync::Arc::new(key))));
    let growing = longest.take();
    let beside = |work: &(dyn Fn() + Sync)| {
        std::thread::scope(|scope| {
            let worker = scope.spawn(work);
            for key in (0..entries).cycle().take_while(|_| !worker.is_finished()) {
                timed(&|| _ = cache.get(&key));
            }
        });
        longest.take()
    };
    let started = Instant::now();
    let copying = beside(&|| drop(cache.entry_iter()));
    // What the machine's scheduling and the cache's own upkeep come to, over as long a time.
    let until = Instant::now() + started.elapsed();
    let control = beside(&|| while Instant::now() < until {});
    let shrinking = beside(&|| _ = cache.set_max_capacity(entries as usize / 10));
    Ok([growing, copying, shrinking, control].map(|pause| pause.as_secs_f64() * 1e3))
}
