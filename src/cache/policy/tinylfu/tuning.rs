//! When to halve the frequencies, and the hill climber that sizes the window.
//!
//! The climber measures the slope of the hit rate directly. A miss on a key that the window has
//! just lost would have been a hit with a larger window. A miss on a key that the main region has
//! just lost, or a hit near its old end, favours a smaller window. Each such event moves the
//! boundary a little. The usual method, comparing hit rates between periods, needs ten times the
//! capacity in requests for one step, and mistakes changes in the traffic for its own effect.

use super::ghosts::Ghosts;
use crate::cache::common::{AccessCounter, Tag};

const INITIAL_WINDOW_SHARE: f64 = 0.01;
const WINDOW_SHARES: (f64, f64) = (0.005, 0.98);
/// Frequencies are halved after this many accesses for each entry held.
const ACCESSES_PER_HALVING: u64 = 10;
/// How far back "just lost" reaches, as a share of the entries.
const REACH: f64 = 0.125;
/// How many entries the boundary moves for a slope of one hit per cache's worth of entries.
const GAIN: f64 = 0.3;
/// Hits on demoted entries count for less, since a larger window would lose only the oldest.
const DEMOTED_HIT_WEIGHT: f64 = 0.25;

pub(crate) struct Tuning {
    window_share: f64,
    /// The weight of the heaviest new entry, halved with the frequencies.
    pub(super) heaviest: u32,
    last_halving: u64,
    demoted_hits_seen: u64,
    pub(super) left_window: Ghosts,
    pub(super) left_main: Ghosts,
}

/// The state of the cache at a miss.
pub(super) struct Miss {
    pub tag: Tag,
    pub entries: u64,
    /// The running count of hits on demoted entries.
    pub demoted_hits: u64,
    pub probation_share: f64,
}

impl Default for Tuning {
    fn default() -> Self {
        Self {
            window_share: INITIAL_WINDOW_SHARE,
            heaviest: 0,
            last_halving: AccessCounter::FIRST,
            demoted_hits_seen: 0,
            left_window: Ghosts::default(),
            left_main: Ghosts::default(),
        }
    }
}

impl Tuning {
    pub(in crate::cache::policy) fn window_share(&self) -> f64 {
        self.window_share
    }

    pub(in crate::cache::policy) fn set_window_share(&mut self, share: f64) {
        if share.is_finite() {
            self.window_share = share.clamp(WINDOW_SHARES.0, WINDOW_SHARES.1);
        }
    }

    pub(super) fn halving_is_due(&mut self, accesses: u64, entries: u64) -> bool {
        let due = accesses - self.last_halving >= ACCESSES_PER_HALVING * entries.max(16);
        if due {
            self.last_halving = accesses;
            self.heaviest /= 2;
        }
        due
    }

    pub(super) fn climb(&mut self, miss: Miss) {
        let entries = miss.entries.max(1) as f64;
        let reach = (REACH * entries).ceil() as u64;
        let ghost_hits =
            self.left_window.take(miss.tag, reach) - self.left_main.take(miss.tag, reach);
        let demoted_hits = (miss.demoted_hits - self.demoted_hits_seen) as f64;
        self.demoted_hits_seen = miss.demoted_hits;

        let slope =
            ghost_hits / REACH - DEMOTED_HIT_WEIGHT * demoted_hits / miss.probation_share.max(0.02);
        self.set_window_share(self.window_share + GAIN * slope / entries);
    }
}
