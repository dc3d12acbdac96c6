//! `warmcache simulate`: a log of requests, replayed through the real cache.
//!
//! | module | job |
//! |---|---|
//! | `log` | tells the log's form, and goes through it |
//! | `monitor`, `table`, `objects` | Redis MONITOR output; CSV; JSON Lines |
//! | `tally` | says what was read, and warns if that looks wrong |
//! | `findings` | keeps all that was guessed at or left out |
//! | `request` | what a line asks for, and the names that people give to columns |

mod findings;
mod log;
mod monitor;
mod objects;
mod request;
mod table;
mod tally;

use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use foldhash::fast::FixedState;
use log::{Format, Log};
use request::Action;
use serde_json::json;
use tally::Tally;

use super::show::{Output, bar, open_with_progress, percent, table};
use crate::cache::{Cache, Policy};
use crate::input::values;
use crate::units::count;

#[derive(Args)]
pub(super) struct Simulate {
    /// Keys, Redis MONITOR output, CSV or JSON Lines, perhaps compressed; - for standard input
    trace: PathBuf,
    /// Capacities in entries, with commas between them
    #[arg(long, value_name = "N", required = true, value_delimiter = ',', value_parser = values::count)]
    capacity: Vec<u64>,
    /// Policies, with commas between them
    #[arg(long, value_delimiter = ',', default_value = "lru,tinylfu", value_parser = values::policy)]
    policy: Vec<Policy>,
    /// The key's column or field, by name or by number from 1 [default: found in the file]
    #[arg(long, value_name = "NAME")]
    key: Option<String>,
    /// The form of the file [default: found in the file]
    #[arg(long)]
    format: Option<Format>,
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
        let source = open_with_progress(&self.trace, "replaying")?;
        let log = Log::open(source, self.format, self.key.as_deref())?;
        let mut tally = Tally::default();
        let (understood, report) = log.replay(&mut |action, key| {
            tally.add(action, key);
            for cache in caches {
                match action {
                    Action::Read if cache.get(key).is_some() => {}
                    Action::Read | Action::Write => _ = cache.put(key.into(), ()),
                    Action::Remove => _ = cache.remove(key),
                    Action::Clear => _ = cache.clear_where(|held, ()| held.starts_with(key)),
                }
            }
        })?;
        tally.report(&understood, &report)
    }
}
