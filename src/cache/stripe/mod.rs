//! What one lock guards. It knows nothing of the engine, or of other stripes.
//!
//! | module | job |
//! |---|---|
//! | `entries` | the hash table, which keeps the next three in step |
//! | `slab`, `recency`, `timers` | the nodes, their order, and their deadlines |
//! | `slot` | the numbers that name the nodes |
//! | `claims`, `pending_load` | the loads and `compute` calls under way |

mod claims;
mod entries;
mod pending_load;
mod recency;
mod slab;
mod slot;
mod timers;

pub(super) use claims::ClaimId;
use claims::Claims;
use entries::Entries;
pub(super) use pending_load::PendingLoad;
pub(super) use recency::{Access, Queue};
pub(super) use slab::Node;
pub(super) use slot::Slot;
use slot::SlotSet;

/// `repr(C)` puts what a hit writes (`hits` and the default queue) on the cache line of the lock.
#[repr(C)]
pub(super) struct Stripe<K, V, P> {
    pub hits: u64,
    pub misses: u64,
    pub entries: Entries<K, V>,
    pub policy: P,
    pub claims: Claims<K, V>,
    /// While a listing runs: the slots filled since it began, which it must skip.
    pub newcomers: Option<SlotSet>,
    /// How many walks over the slots are under way. Compaction would move entries behind them.
    pub walkers: u32,
    pub evictions: u64,
    pub expirations: u64,
    /// How often a thread had to sleep for the lock.
    pub contentions: u64,
    pub index: usize,
}

/// What a policy keeps in each stripe.
pub(super) trait PolicyState: Default {
    /// Gives back the memory that a stripe of this many entries does not need.
    fn shrink_for(&mut self, entries: usize);
}

impl<K, V, P: PolicyState> Stripe<K, V, P> {
    pub fn new(index: usize) -> Self {
        Self {
            hits: 0,
            misses: 0,
            entries: Entries::default(),
            policy: P::default(),
            claims: Claims::default(),
            newcomers: None,
            walkers: 0,
            evictions: 0,
            expirations: 0,
            contentions: 0,
            index,
        }
    }

    #[inline]
    pub fn compact_if_sparse(&mut self) {
        if self.walkers == 0 {
            self.entries.compact_if_sparse();
            self.policy.shrink_for(self.entries.slab.len());
        }
    }
}
