//! For one queue, a lower bound on each stripe's oldest stamp, and the least of them.
//!
//! A hit only makes a stripe's oldest stamp newer, so it leaves the bound valid and never writes
//! here. The evictor tightens a bound when it finds it stale.

use crate::cache::common::{STRIPE_BITS, STRIPES};

/// Two levels of one cache line each: an update writes two lines and compares sixteen words.
const GROUP: usize = if STRIPES < 8 { STRIPES } else { 8 };
const EMPTY: u64 = u64::MAX;

/// Each word is a stamp above a stripe's index, so that the least word names its stripe.
#[derive(Clone)]
#[repr(C, align(64))]
pub(super) struct OldestStamps {
    groups: [[u64; GROUP]; STRIPES / GROUP],
    least_in_group: [u64; STRIPES / GROUP],
}

impl OldestStamps {
    pub const fn empty() -> Self {
        Self { groups: [[EMPTY; GROUP]; STRIPES / GROUP], least_in_group: [EMPTY; STRIPES / GROUP] }
    }

    /// The stripe with the least bound, unless all are known to be empty.
    #[inline]
    pub fn least(&self) -> Option<usize> {
        let least = self.least_in_group.into_iter().fold(EMPTY, u64::min);
        (least != EMPTY).then_some(least as usize % STRIPES)
    }

    /// Gives a stripe that was known to be empty a bound again.
    #[inline]
    pub fn note_filled(&mut self, stripe: usize, stamp: impl FnOnce() -> u64) {
        if self.groups[stripe / GROUP][stripe % GROUP] == EMPTY {
            self.set(stripe, Some(stamp()));
        }
    }

    /// Sets a stripe's bound; `None` says that it is empty. Returns whether that changed anything.
    #[inline]
    pub fn set(&mut self, stripe: usize, stamp: Option<u64>) -> bool {
        let word = stamp.map_or(EMPTY, |stamp| stamp << STRIPE_BITS | stripe as u64);
        let group = &mut self.groups[stripe / GROUP];
        if group[stripe % GROUP] == word {
            return false;
        }
        group[stripe % GROUP] = word;
        self.least_in_group[stripe / GROUP] = group.iter().copied().fold(EMPTY, u64::min);
        true
    }
}
