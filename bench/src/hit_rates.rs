//! Hit rates on the public traces, beside the peers' default policies.

use anyhow::Result;
use warmcache::{Cache, Policy};

use crate::report::{Report, median};
use crate::subject::Subject;

#[path = "../../tests/common/traces.rs"]
mod traces;

const COLUMNS: [&str; 5] = ["lru", "tinylfu", "tinylfu, restarted half way", "quick_cache", "moka"];

fn replay(cache: &impl Subject<u64, u64>, keys: &[u64], settle: impl Fn()) -> usize {
    let hits = |&&key: &&u64| {
        let hit = cache.get(&key).is_some();
        if !hit {
            cache.put(key, key);
        }
        settle();
        hit
    };
    keys.iter().filter(hits).count()
}

fn hits(column: usize, keys: &[u64], capacity: usize) -> Result<usize> {
    let ours = |policy| Cache::<u64, u64>::builder().max_capacity(capacity).policy(policy).build();
    Ok(match column {
        0 => replay(&ours(Policy::Lru)?, keys, || ()),
        1 => replay(&ours(Policy::TinyLfu)?, keys, || ()),
        2 => {
            let (cache, mut file, (first, second)) =
                (ours(Policy::TinyLfu)?, Vec::new(), keys.split_at(keys.len() / 2));
            let before = replay(&cache, first, || ());
            cache.save_to_writer(&mut file)?;
            before + replay(&Cache::<u64, u64>::load_from_reader(&file[..])?, second, || ())
        }
        3 => replay(&quick_cache::sync::Cache::<u64, u64>::new(capacity), keys, || ()),
        _ => {
            let cache = moka::sync::Cache::<u64, u64>::new(capacity as u64);
            replay(&cache, keys, || cache.run_pending_tasks())
        }
    })
}

pub fn run(report: &Report) -> Result<()> {
    let traces = traces::load("hit rates");
    for scale in [1.0, 0.5, 2.0].into_iter().filter(|_| !traces.is_empty()) {
        println!(
            "\n## Hit rates in percent, at {scale} times the capacities\n\n| trace | capacity | {} |",
            COLUMNS.join(" | ")
        );
        let mut means = [0.0; COLUMNS.len()];
        for (keys, (name, capacity, _)) in traces.iter().zip(traces::TRACES) {
            let capacity = (capacity as f64 * scale) as usize;
            print!("| {name} | {capacity} |");
            for (column, mean) in means.iter_mut().enumerate() {
                let rate = |_| Ok(100.0 * hits(column, keys, capacity)? as f64 / keys.len() as f64);
                let rate = median(&mut (0..report.repeats).map(rate).collect::<Result<Vec<_>>>()?);
                *mean += rate / traces.len() as f64;
                print!(" {rate:.1} |");
            }
            println!();
        }
        println!("| mean | | {} |", means.map(|mean| format!("{mean:.1}")).join(" | "));
    }
    Ok(())
}
