//! `warmcache simulate`: a log of keys, replayed through the real cache.

use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::Args;
use foldhash::fast::FixedState;
use serde_json::json;

use super::format::{bar, percent, table};
use super::output::Output;
use super::progress::open_with_progress;
use crate::cache::{Cache, Policy};
use crate::input::text::Lines;
use crate::input::values;
use crate::units::count;

#[derive(Args)]
pub(super) struct Simulate {
    /// One key a line, plain or gzip; - for standard input. Each is a get, and a put if it misses
    trace: PathBuf,
    /// Capacities in entries, with commas between them
    #[arg(long, value_name = "N", required = true, value_delimiter = ',', value_parser = values::count)]
    capacity: Vec<u64>,
    /// Policies, with commas between them
    #[arg(long, value_delimiter = ',', default_value = "lru,tinylfu", value_parser = values::policy)]
    policy: Vec<Policy>,
}

/// A fixed seed, so that a run can be repeated.
type Simulated = Cache<Box<[u8]>, (), FixedState>;

impl Simulate {
    pub fn run(self, output: &mut Output) -> Result<()> {
        let mut caches = Vec::new();
        for &capacity in &self.capacity {
            for &policy in &self.policy {
                let capacity = usize::try_from(capacity).unwrap_or(usize::MAX);
                let builder = Cache::builder().max_capacity(capacity).policy(policy);
                caches.push(builder.hasher(FixedState::default()).build()?);
            }
        }
        self.replay(&caches).with_context(|| format!("cannot replay {}", self.trace.display()))?;

        let (mut objects, mut rows) = (Vec::new(), Vec::new());
        for cache in &caches {
            let (capacity, policy, stats) =
                (cache.max_capacity() as u64, cache.policy().to_string(), cache.stats());
            let hit_rate = stats.hit_rate();
            objects.push(json!({
                "capacity": capacity, "policy": policy, "requests": stats.requests, "hits": stats.hits,
                "hit_rate": hit_rate,
            }));
            let (requests, hits) = (count(stats.requests), count(stats.hits));
            rows.push(vec![
                count(capacity),
                policy,
                requests,
                hits,
                percent(hit_rate),
                bar(hit_rate),
            ]);
        }
        let text =
            table(&["capacity", "policy", "requests", "hits", "hit rate", ""], &[0, 2, 3, 4], rows);
        match &objects[..] {
            [only] => output.either(only, text),
            _ => output.either(&objects, text),
        }
    }

    fn replay(&self, caches: &[Simulated]) -> Result<()> {
        let mut lines = Lines::new(open_with_progress(&self.trace, "replaying")?)?;
        while let Some((_, key)) = lines.next()? {
            for cache in caches {
                if cache.get(key).is_none() {
                    cache.put(key.into(), ());
                }
            }
        }
        ensure!(caches.iter().all(|cache| !cache.is_empty()), "it holds no keys");
        Ok(())
    }
}
