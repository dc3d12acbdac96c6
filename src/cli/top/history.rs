//! What `top` knows of a node: its latest answer, and the rates between the answers before.

use std::collections::{HashMap, VecDeque};
use std::time::Instant;

use crate::rpc::proto::{CacheInfo, GetStatsResponse as Stats, HotKey};

/// More than a screen is wide.
const POINTS: usize = 512;

pub(super) struct Answer {
    /// In a cluster, another node answers once the first is lost.
    pub address: String,
    pub at: Instant,
    /// Differs after a restart.
    pub process: String,
    pub stats: Stats,
    pub hot_keys: Vec<HotKey>,
    /// Empty unless the node has named caches, and none was chosen.
    pub caches: Vec<CacheInfo>,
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

    /// `counts` gives an answer's gets, hits, writes and evictions. `None` if they have started again
    /// in between.
    fn between(
        (earlier, later): (&Answer, &Answer),
        counts: impl Fn(&Answer) -> Option<[u64; 4]>,
    ) -> Option<Self> {
        let (seconds, before, now) =
            ((later.at - earlier.at).as_secs_f64(), counts(earlier)?, counts(later)?);
        let rate =
            |index: usize| Some(now[index].checked_sub(before[index])? as f64 / seconds.max(1e-3));
        let rates = Self { gets: rate(0)?, hits: rate(1)?, writes: rate(2)?, evictions: rate(3)? };
        (earlier.process == later.process).then_some(rates)
    }
}

impl Answer {
    fn counts(&self) -> Option<[u64; 4]> {
        Some(
            [Stats::requests, Stats::hits, Stats::writes, Stats::evictions]
                .map(|it| it(&self.stats)),
        )
    }

    fn counts_of(&self, name: &str) -> Option<[u64; 4]> {
        let it = self.caches.iter().find(|cache| cache.name == name)?;
        Some([it.hits().saturating_add(it.misses()), it.hits(), it.writes(), it.evictions()])
    }
}

pub(super) struct History {
    pub address: String,
    /// Or why there was none.
    pub latest: Result<Answer, String>,
    /// One for each round, the latest first. `None` is a gap.
    pub rates: VecDeque<Option<Rates>>,
    /// In the latest round, by the cache's name.
    pub cache_rates: HashMap<String, Rates>,
}

impl History {
    pub fn new(address: String) -> Self {
        Self {
            address,
            latest: Err("no answer yet".into()),
            rates: VecDeque::new(),
            cache_rates: HashMap::new(),
        }
    }

    pub fn add(&mut self, answer: Result<Answer, String>) {
        let pair = self.latest.as_ref().ok().zip(answer.as_ref().ok());
        self.rates.push_front(pair.and_then(|pair| Rates::between(pair, Answer::counts)));
        let of_cache = |CacheInfo { name, .. }: &CacheInfo| {
            Some((name.clone(), Rates::between(pair?, |it| it.counts_of(name))?))
        };
        self.cache_rates = answer.iter().flat_map(|it| &it.caches).filter_map(of_cache).collect();
        self.rates.truncate(POINTS);
        answer.iter().for_each(|answer| self.address.clone_from(&answer.address));
        self.latest = answer;
    }

    pub fn stats(&self) -> Option<&Stats> {
        self.latest.as_ref().ok().map(|answer| &answer.stats)
    }

    pub fn rates_ago(&self, rounds: usize) -> Option<Rates> {
        *self.rates.get(rounds)?
    }
}
