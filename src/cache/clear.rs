//! Removing many entries while other threads go on.

use std::mem;

use super::common::{Amount, STRIPES};
use super::removal::RemovalCause;
use super::stripe::Queue;
use super::walk::Walk;
use super::{Cache, Engine};

impl<K, V> Engine<K, V> {
    /// Empties one stripe at a time, each by a swap. Returns how many live entries went.
    pub(crate) fn clear(&self) -> usize {
        let removals = self.removals();
        let mut cleared = 0;
        for index in 0..STRIPES {
            let mut stripe = self.lock(index);
            let entries = mem::take(&mut stripe.entries);
            let policy_state = mem::take(&mut stripe.policy);
            for queue in Queue::ALL {
                self.policy.recount(queue, entries.total(queue), Amount::default());
                self.usage.release(entries.total(queue));
            }
            stripe.claims.revoke_all();
            if entries.slab.len() > 0 {
                self.revision.note_change();
            }
            drop(stripe);
            drop(policy_state);

            let mut expired = 0;
            for item in entries.into_items() {
                if self.clock.has_passed(item.deadline) {
                    expired += 1;
                    removals.dispose(item.key, item.value, RemovalCause::Expired);
                } else {
                    cleared += 1;
                    removals.dispose(item.key, item.value, RemovalCause::Cleared);
                }
            }
            if expired > 0 {
                self.lock(index).expirations += expired;
            }
        }
        cleared
    }

    pub(crate) fn clear_where(&self, mut matches: impl FnMut(&K, &V) -> bool) -> usize {
        let mut removals = self.removals();
        let mut cleared = 0;
        for index in 0..STRIPES {
            let mut walk = {
                let mut stripe = self.lock(index);
                // A load's value is not known yet, so any of them might match.
                stripe.claims.revoke_all();
                Walk::begin(self, &mut stripe)
            };
            while walk.step(|stripe, slots| {
                for slot in slots {
                    let Some(node) = stripe.entries.slab.get(slot) else { continue };
                    if !matches(&node.key, &node.value) {
                        continue;
                    }
                    let expired = self.clock.has_passed(stripe.entries.deadline(slot));
                    let cause = if expired { RemovalCause::Expired } else { RemovalCause::Cleared };
                    cleared += usize::from(!expired);
                    stripe.claims.revoke(node.tag());
                    self.usage.release(self.discard(stripe, slot, cause, &mut removals));
                }
            }) {
                removals.flush();
            }
        }
        cleared
    }
}

impl<K, V, S> Cache<K, V, S> {
    /// Removes every entry and gives the memory back. The statistics and limits stay.
    ///
    /// Other threads go on meanwhile, so an entry put during the call may stay.
    pub fn clear(&self) {
        self.engine.clear();
    }

    /// Removes the entries that match, as [`clear`](Self::clear) does all, and returns how many.
    ///
    /// `matches` runs under a lock: keep it quick, and do not call the cache from it.
    pub fn clear_where(&self, matches: impl FnMut(&K, &V) -> bool) -> usize {
        self.engine.clear_where(matches)
    }
}
