//! Saying what was read from a log, and warning if that looks like the wrong column.

use std::collections::HashSet;
use std::hash::BuildHasher;

use anyhow::{Result, ensure};
use foldhash::quality::FixedState;

use super::findings::Report;
use super::request::Action;
use crate::cli::show::{note, warn};
use crate::units::plural;

/// Bounds the memory for telling whether keys repeat.
const MAX_REMEMBERED: usize = 1 << 22;
/// This few different keys in a long log are more likely a status or a method.
const FEW_KEYS: usize = 8;
const LONG_LOG: u64 = 200;

#[derive(Default)]
pub(crate) struct Tally {
    /// By action.
    counts: [u64; 4],
    first_key: Option<String>,
    /// The keys' hashes.
    seen: HashSet<u64, FixedState>,
    repeats: u64,
}

impl Tally {
    pub fn add(&mut self, action: Action, key: &[u8]) {
        self.counts[action as usize] += 1;
        if action == Action::Clear {
            return;
        }
        self.first_key.get_or_insert_with(|| String::from_utf8_lossy(key).into());
        let hash = self.seen.hasher().hash_one(key);
        if self.seen.contains(&hash) {
            self.repeats += 1;
        } else if self.seen.len() < MAX_REMEMBERED {
            self.seen.insert(hash);
        }
    }

    pub fn report(self, understood: &str, report: &Report) -> Result<()> {
        let [gets, writes, removals, clears] = self.counts;
        let others = [
            (writes, "write", "writes"),
            (removals, "removal", "removals"),
            (clears, "flush", "flushes"),
        ];
        let others = others.into_iter().filter(|it| it.0 > 0).map(|it| plural(it.0, it.1, it.2));
        let found: Vec<_> = [plural(gets, "get", "gets")].into_iter().chain(others).collect();
        let first =
            self.first_key.map_or(String::new(), |key| format!("; the first key is {key:.80}"));
        note(format_args!("read as {understood}: {}{first}", found.join(", ")));
        report.print();
        ensure!(gets > 0, "it holds no keys that are read");
        let doubt = match self.repeats {
            0 => "no key comes twice",
            repeats if repeats < gets / 100 => "hardly any key comes twice",
            _ if self.seen.len() <= FEW_KEYS && gets >= LONG_LOG => {
                "it has very few different keys"
            }
            _ => return Ok(()),
        };
        warn(format_args!("{doubt}. If those are not the keys, name their column with --key"));
        Ok(())
    }
}
