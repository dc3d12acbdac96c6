//! The library's longest calls, at ten million entries beside one million.

use std::cell::Cell;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::Result;
use warmcache::Cache;

use crate::report::{Report, Unit};
use crate::scale::{NAMES, SIZES};

pub fn run(report: &Report) -> Result<()> {
    let units = [
        "put, while the cache grows",
        "get, while every key is read, oldest first",
        "put, while the first half of those is evicted",
        "get, during a save's copy",
        "get, during a shrink to a tenth",
        "control: get, beside an unrelated busy thread",
    ];
    let title = "Library, longest call in milliseconds";
    report.compare(title, units.map(Unit::Less), &NAMES, |index| Ok(pauses(SIZES[index]))).map(drop)
}

/// A get waits for any stripe that is locked, so the longest bounds the longest hold of a lock.
fn pauses(entries: u64) -> [f64; 6] {
    let cache = Cache::new(entries as usize);
    let longest = Cell::new(Duration::ZERO);
    let timed = |call: &dyn Fn()| {
        let started = Instant::now();
        call();
        longest.set(longest.get().max(started.elapsed()));
    };
    let put = |key: u64| timed(&|| _ = cache.put(key, Arc::new(key)));
    let get = |key: u64| timed(&|| _ = cache.get(&key));

    (0..entries).for_each(put);
    let growing = longest.take();
    // The worst case for eviction: all that was known of the oldest entries is out of date.
    (0..entries).for_each(get);
    let reading = longest.take();
    (entries..entries + entries / 2).for_each(put);
    let evicting = longest.take();

    let beside = |work: &(dyn Fn() + Sync)| {
        std::thread::scope(|scope| {
            let worker = scope.spawn(work);
            let present = entries / 2..entries + entries / 2;
            present.cycle().take_while(|_| !worker.is_finished()).for_each(get);
        });
        longest.take()
    };
    let started = Instant::now();
    let copying = beside(&|| drop(cache.entry_iter()));
    // What the machine's scheduling and the cache's own upkeep come to, over as long a time.
    let until = Instant::now() + started.elapsed();
    let control = beside(&|| while Instant::now() < until {});
    let shrinking = beside(&|| _ = cache.set_max_capacity(entries as usize / 10));
    [growing, reading, evicting, copying, shrinking, control].map(|it| it.as_secs_f64() * 1e3)
}
