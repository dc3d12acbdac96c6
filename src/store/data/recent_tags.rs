//! The tags that were invalidated while leases stood, so that a load which began before one is not
//! stored with it.

use std::collections::{HashMap, VecDeque};
use std::hash::{BuildHasher, RandomState};

use crate::persist::tags::Tags;

/// What each takes, in bytes.
pub(super) const RECENT_TAG_COST: usize = 64;

/// Each is noted with the next lease's token, so the leases from before it have lower ones.
#[derive(Default)]
pub(super) struct RecentTags {
    hasher: RandomState,
    /// By the tag's hash. Two tags with one hash would only cost a load.
    latest: HashMap<u64, u64>,
    /// The oldest is first.
    in_order: VecDeque<(u64, u64)>,
    /// Leases below this may be older than a tag that has been forgotten.
    known_from: u64,
}

impl RecentTags {
    pub fn len(&self) -> usize {
        self.in_order.len()
    }

    pub fn add(&mut self, tags: Tags<'_>, next_token: u64) {
        for hash in tags.iter().map(|tag| self.hasher.hash_one(tag)) {
            if self.latest.insert(hash, next_token) != Some(next_token) {
                self.in_order.push_back((hash, next_token));
            }
        }
    }

    /// Whether a value that was loaded under this lease must not be stored with `tags`.
    pub fn outdate(&self, token: u64, tags: Tags<'_>) -> bool {
        let is_later =
            |tag| self.latest.get(&self.hasher.hash_one(tag)).is_some_and(|&it| token < it);
        token < self.known_from || tags.iter().any(is_later)
    }

    /// Forgets the oldest beyond `most`, and all that came before the lease `oldest_token`.
    pub fn trim(&mut self, most: usize, oldest_token: u64) {
        while let Some(&(hash, token)) = self.in_order.front()
            && (self.len() > most || token <= oldest_token)
        {
            self.in_order.pop_front();
            if self.latest.get(&hash) == Some(&token) {
                self.latest.remove(&hash);
                self.known_from = token;
            }
        }
        if self.in_order.capacity() > 4 * self.len() + 64 {
            self.in_order.shrink_to_fit();
            self.latest.shrink_to_fit();
        }
    }
}
