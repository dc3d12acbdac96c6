//! What `top` knows of a node: its latest answer, and the rates between the answers before.

use std::collections::VecDeque;
use std::time::Instant;

use crate::rpc::proto::{GetStatsResponse as Stats, HotKey};

/// More than a screen is wide.
const POINTS: usize = 512;

pub(super) struct Answer {
    pub at: Instant,
    /// Differs after a restart.
    pub process: String,
    pub stats: Stats,
    pub hot_keys: Vec<HotKey>,
}

/// Each is for one second.
#[derive(Clone, Copy, Default)]
pub(super) struct Rates {
    pub gets: f64,
    pub hits: f64,
    pub writes: f64,
    pub evictions: f64,
}

impl Rates {
    pub fn operations(self) -> f64 {
        self.gets + self.writes
    }

    pub fn hit_rate(self) -> Option<f64> {
        (self.gets > 0.0).then(|| self.hits / self.gets)
    }

    pub fn plus(self, other: Self) -> Self {
        Self {
            gets: self.gets + other.gets,
            hits: self.hits + other.hits,
            writes: self.writes + other.writes,
            evictions: self.evictions + other.evictions,
        }
    }

    /// `None` if the counters have started again in between.
    fn between(earlier: &Answer, later: &Answer) -> Option<Self> {
        let seconds = (later.at - earlier.at).as_secs_f64().max(1e-3);
        let rate = |counter: fn(&Stats) -> u64| {
            Some(counter(&later.stats).checked_sub(counter(&earlier.stats))? as f64 / seconds)
        };
        let rates = Self {
            gets: rate(Stats::requests)?,
            hits: rate(Stats::hits)?,
            writes: rate(Stats::writes)?,
            evictions: rate(Stats::evictions)?,
        };
        (earlier.process == later.process).then_some(rates)
    }
}

pub(super) struct History {
    pub address: String,
    /// Or why there was none.
    pub latest: Result<Answer, String>,
    /// One for each round, the latest first. `None` is a gap.
    pub rates: VecDeque<Option<Rates>>,
}

impl History {
    pub fn new(address: String) -> Self {
        Self { address, latest: Err("no answer yet".into()), rates: VecDeque::new() }
    }

    pub fn add(&mut self, answer: Result<Answer, String>) {
        let pair = self.latest.as_ref().ok().zip(answer.as_ref().ok());
        self.rates.push_front(pair.and_then(|(earlier, later)| Rates::between(earlier, later)));
        self.rates.truncate(POINTS);
        self.latest = answer;
    }

    pub fn stats(&self) -> Option<&Stats> {
        self.latest.as_ref().ok().map(|answer| &answer.stats)
    }

    pub fn rates_ago(&self, rounds: usize) -> Option<Rates> {
        *self.rates.get(rounds)?
    }
}
