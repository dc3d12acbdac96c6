//! The old end of one of a stripe's queues.
//!
//! No linked list is kept: the order is only the stamps in the nodes. A scan of the table lists the
//! oldest third, and they are handed out in turn, skipping any whose stamp has changed. Whatever
//! joins the queue later is newer than the whole list, so the order is exact.
//!
//! Whoever uses or removes the oldest entry finds the next oldest at once. If that were left to the
//! evictor, scans could fall due in every stripe together, and all delay one put.

use std::collections::VecDeque;

use super::node::Queue;
use super::slots::Slot;
use super::table::Table;
use crate::cache::common::sync::IN_MODEL;

/// A scan lists one in this many of the stripe's entries.
const SCANNED_SHARE: usize = 3;
/// While the list holds its whole queue, new entries are appended to it, up to one in this many of
/// the stripe's entries. So a short queue needs no scans.
const APPENDED_SHARE: usize = 8;
/// Several listed entries are prefetched, since the first ones may turn out to be stale.
const PREFETCHED: usize = 3;
const MIN_LISTED: usize = if IN_MODEL { 1 } else { 8 };

#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(crate) struct Access {
    pub stamp: u64,
    pub slot: Slot,
}

const NONE: Access = Access { stamp: u64::MAX, slot: 0 };

/// `repr(C)` keeps what a hit reads together.
#[repr(C)]
pub(super) struct OldEnd {
    oldest: Access,
    /// Whether `next` holds all the rest of the queue.
    is_complete: bool,
    /// Oldest first. Some may have been used or removed since.
    next: VecDeque<Access>,
}

impl Default for OldEnd {
    fn default() -> Self {
        Self { oldest: NONE, is_complete: true, next: VecDeque::new() }
    }
}

impl OldEnd {
    #[inline]
    pub fn oldest(&self) -> Option<Access> {
        (self.oldest.stamp != NONE.stamp).then_some(self.oldest)
    }

    /// An entry has become the newest of the queue.
    #[inline]
    pub fn joined(&mut self, access: Access, stripe_len: usize) {
        if self.is_complete {
            self.append(access.stamp, access.slot, stripe_len);
        }
    }

    #[inline(never)]
    fn append(&mut self, stamp: u64, slot: Slot, stripe_len: usize) {
        let access = Access { stamp, slot };
        debug_assert!(self.oldest().is_none_or(|oldest| oldest.stamp < access.stamp));
        if self.oldest().is_none() {
            self.oldest = access;
        } else if self.next.len() < MIN_LISTED.max(stripe_len / APPENDED_SHARE) {
            self.next.push_back(access);
        } else {
            self.is_complete = false;
        }
    }

    /// An entry of any age has been added while a table is built.
    #[inline]
    pub fn adopted(&mut self, access: Access) {
        self.is_complete = false;
        self.next.clear();
        if access.stamp < self.oldest.stamp {
            self.oldest = access;
        }
    }

    /// The entry with this stamp was used, moved or removed. `table` must show that already.
    #[inline]
    pub fn left<K, V>(&mut self, stamp: u64, queue: Queue, table: &Table<K, V>) {
        if stamp == self.oldest.stamp {
            self.advance(queue, table);
        }
    }

    #[inline(never)]
    fn advance<K, V>(&mut self, queue: Queue, table: &Table<K, V>) {
        let is_current = |Access { stamp, slot }| {
            table.get(slot).is_some_and(|node| node.stamp() == stamp && node.waits_in(queue))
        };
        self.oldest = loop {
            match self.next.pop_front() {
                Some(access) if is_current(access) => break access,
                Some(_) => {}
                None if self.is_complete => break NONE,
                None => self.scan(queue, table),
            }
        };
        self.next.iter().take(PREFETCHED).for_each(|following| table.prefetch(following.slot));
    }

    #[cold]
    fn scan<K, V>(&mut self, queue: Queue, table: &Table<K, V>) {
        let mut found = Vec::with_capacity(table.len());
        let waiting = table.nodes().filter(|(_, node)| node.waits_in(queue));
        waiting.for_each(|(slot, node)| found.push(Access { stamp: node.stamp(), slot }));
        let wanted = MIN_LISTED.max(table.len() / SCANNED_SHARE);
        self.is_complete = found.len() <= wanted;
        if !self.is_complete {
            found.select_nth_unstable_by_key(wanted, |access| access.stamp);
            found.truncate(wanted);
        }
        found.sort_unstable_by_key(|access| access.stamp);
        self.next.reserve_exact(found.len());
        self.next.extend(&found);
    }
}
