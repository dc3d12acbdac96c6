//! What one lock guards. It knows nothing of the engine, or of other stripes.
//!
//! | module | job |
//! |---|---|
//! | `entries` | keeps the next three in step |
//! | `table`, `recency`, `timers` | the nodes, the oldest of them, and the first to expire |
//! | `node`, `slots` | one entry, and the memory that holds them |
//! | `claims`, `pending_load` | the loads and `compute` calls under way |

mod claims;
mod entries;
mod node;
mod pending_load;
mod recency;
mod slots;
mod table;
mod timers;

pub(super) use claims::ClaimId;
use claims::Claims;
use entries::Entries;
pub(super) use node::{Flag, Node, Queue};
pub(super) use pending_load::{Outcome, PendingLoad};
pub(super) use recency::Access;
pub(super) use slots::Slot;
pub(super) use table::Whereabouts;

use super::clock::Moment;
use super::common::Tag;

/// `repr(C)` puts all that a hit needs on the cache line of the lock, and the one after it.
#[repr(C)]
pub(super) struct Stripe<K, V, P> {
    /// The stripe holds the tags for which `tag & mask == index`.
    index: u32,
    mask: u32,
    pub hits: u64,
    pub misses: u64,
    pub entries: Entries<K, V>,
    pub policy: P,
    pub claims: Claims<K, V>,
    /// The first tag that a listing has yet to reach, or [`Tag::END`].
    pub unlisted_from: u64,
    /// No entry expires before this. It is the bound that the engine was last given.
    pub expiry_bound: Moment,
    pub evictions: u64,
    pub expirations: u64,
    /// How often a thread had to sleep for the lock.
    pub contentions: u64,
}

/// What a policy keeps in each stripe.
pub(super) trait PolicyState: Default {
    /// Gives back the memory that a stripe of this many entries does not need.
    fn shrink_for(&mut self, entries: usize);

    /// Takes out the state of the tags that have `bit` set, for a new stripe.
    fn split_off(&mut self, bit: u32) -> Self;

    /// Forgets all, and returns the memory for the caller to free.
    fn take(&mut self) -> Self;
}

impl<K, V, P: PolicyState> Stripe<K, V, P> {
    /// A stripe that holds every tag.
    pub fn new() -> Self {
        Self {
            index: 0,
            mask: 0,
            hits: 0,
            misses: 0,
            entries: Entries::default(),
            policy: P::default(),
            claims: Claims::default(),
            unlisted_from: Tag::END,
            expiry_bound: Moment::NEVER,
            evictions: 0,
            expirations: 0,
            contentions: 0,
        }
    }

    #[inline]
    pub fn index(&self) -> usize {
        self.index as usize
    }

    #[inline]
    pub fn owns(&self, tag: Tag) -> bool {
        tag.0 & self.mask == self.index
    }

    /// Gives half of its tags to a new stripe. No listing may be under way.
    pub fn split_off(&mut self) -> Self {
        let bit = self.mask + 1;
        self.mask |= bit;
        Self {
            index: self.index | bit,
            mask: self.mask,
            entries: self.entries.split_off(bit),
            policy: self.policy.split_off(bit),
            claims: self.claims.split_off(bit),
            ..Self::new()
        }
    }

    /// Shrinking moves entries to other slots.
    #[inline]
    pub fn shrink_if_sparse(&mut self) {
        if self.entries.shrink_if_sparse() {
            self.policy.shrink_for(self.entries.len());
        }
    }
}
