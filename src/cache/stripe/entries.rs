//! One stripe's entries: the table, the old ends of its queues and its timers, kept in step.
//!
//! Only the look-ups run users' code (`Eq`), and they change nothing, so a panic corrupts nothing.

use std::borrow::Borrow;
use std::mem;

use super::node::{Flag, Node, Queue};
use super::recency::{Access, OldEnd};
use super::slots::Slot;
use super::table::Table;
use super::timers::Timers;
use crate::cache::clock::Moment;
use crate::cache::common::{Amount, Expiry, Item, Tag};

#[repr(C)]
pub(crate) struct Entries<K, V> {
    pub table: Table<K, V>,
    /// By queue.
    old_ends: [OldEnd; Queue::COUNT],
    /// By queue, so that a clear need not add them up under the lock.
    totals: [Amount; Queue::COUNT],
    timers: Timers,
}

impl<K, V> Default for Entries<K, V> {
    fn default() -> Self {
        Self::sized_for(0)
    }
}

/// Looking.
impl<K, V> Entries<K, V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.table.len()
    }

    #[inline(always)]
    pub fn find<Q>(&self, tag: Tag, key: &Q) -> Option<Slot>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        self.table.find(tag, |node| node.tag == tag && node.key.borrow() == key)
    }

    pub fn find_where(&self, tag: Tag, matches: impl Fn(&K) -> bool) -> Option<Slot> {
        self.table.find(tag, |node| node.tag == tag && matches(&node.key))
    }

    /// The first candidate in the table, which is nearly always the key if that is present.
    #[inline]
    pub fn likely_key(&self, tag: Tag) -> Option<&K> {
        Some(&self.table[self.table.find(tag, |_| true)?].key)
    }

    #[inline]
    pub fn expiry(&self, slot: Slot) -> Expiry {
        if self.table[slot].is(Flag::Timed) { self.timers.expiry(slot) } else { Expiry::NEVER }
    }

    pub fn first_to_expire(&self) -> Option<(Moment, Slot)> {
        self.timers.earliest()
    }

    pub fn expired_by(&self, now: Moment) -> Option<Slot> {
        self.first_to_expire().filter(|&(moment, _)| moment <= now).map(|(_, slot)| slot)
    }

    #[inline]
    pub fn item(&self, slot: Slot) -> Item<&K, &V> {
        let node = &self.table[slot];
        Item { key: &node.key, value: &node.value, deadline: self.expiry(slot).deadline }
    }

    #[inline]
    pub fn oldest(&self, queue: Queue) -> Option<Access> {
        self.old_ends[queue.index()].oldest()
    }

    pub fn total(&self, queue: Queue) -> Amount {
        self.totals[queue.index()]
    }
}

/// Changing one entry. Any stamp given must be higher than all others in the entry's queue.
impl<K, V> Entries<K, V> {
    /// Adds a node for an absent key, with no timer. Other entries' slots may change.
    #[inline]
    pub fn insert(&mut self, node: Node<K, V>) -> Slot {
        self.reserve(1);
        let (queue, stamp) = (node.queue(), node.stamp());
        self.totals[queue.index()] += Amount::entry(node.weight);
        let slot = self.table.insert(node);
        self.old_ends[queue.index()].joined(Access { stamp, slot }, self.table.len());
        slot
    }

    #[inline(always)]
    pub fn remove(&mut self, slot: Slot) -> (Node<K, V>, Moment) {
        let deadline = self.set_expiry(slot, Expiry::NEVER).deadline;
        let node = self.table.remove(slot);
        let queue = node.queue();
        self.old_ends[queue.index()].left(node.stamp(), queue, &self.table);
        self.totals[queue.index()] -= Amount::entry(node.weight);
        (node, deadline)
    }

    /// Makes an entry the newest of `queue`, which it is in.
    #[inline(always)]
    pub fn touch(&mut self, queue: Queue, access: Access) {
        let node = &mut self.table[access.slot];
        let old_stamp = node.stamp();
        node.set_stamp(access.stamp);
        let old_end = &mut self.old_ends[queue.index()];
        old_end.joined(access, self.table.len());
        old_end.left(old_stamp, queue, &self.table);
    }

    /// Makes an entry the newest of another queue. Returns the queue that it left, and its amount.
    pub fn move_to(&mut self, access: Access, to: Queue) -> (Queue, Amount) {
        let node = &mut self.table[access.slot];
        let (from, old_stamp, amount) = (node.queue(), node.stamp(), Amount::entry(node.weight));
        node.set_queue(to);
        node.set_stamp(access.stamp);
        self.totals[from.index()] -= amount;
        self.totals[to.index()] += amount;
        self.old_ends[to.index()].joined(access, self.table.len());
        self.old_ends[from.index()].left(old_stamp, from, &self.table);
        (from, amount)
    }

    /// Takes an entry out of its queue's order, so that it cannot be a victim.
    pub fn pin(&mut self, slot: Slot) {
        let node = &mut self.table[slot];
        node.set(Flag::Pinned, true);
        let (queue, stamp) = (node.queue(), node.stamp());
        self.old_ends[queue.index()].left(stamp, queue, &self.table);
    }

    /// Puts a pinned entry back in its queue, as the newest.
    pub fn unpin(&mut self, access: Access) {
        let node = &mut self.table[access.slot];
        node.set(Flag::Pinned, false);
        let queue = node.queue();
        self.touch(queue, access);
    }

    /// Returns the expiry that the entry had.
    #[inline(always)]
    pub fn set_expiry(&mut self, slot: Slot, expiry: Expiry) -> Expiry {
        if expiry == Expiry::NEVER && !self.table[slot].is(Flag::Timed) {
            return expiry;
        }
        self.set_timer(slot, expiry)
    }

    #[inline(never)]
    fn set_timer(&mut self, slot: Slot, expiry: Expiry) -> Expiry {
        let previous = self.expiry(slot);
        self.table[slot].set(Flag::Timed, expiry != Expiry::NEVER);
        match (previous, expiry) {
            (Expiry::NEVER, _) => self.timers.insert(slot, expiry, self.table.slot_count()),
            (_, Expiry::NEVER) => self.timers.remove(slot),
            _ => self.timers.change(slot, expiry),
        }
        previous
    }

    /// Returns the queue that the entry is in.
    #[inline]
    pub fn set_weight(&mut self, slot: Slot, weight: u32) -> Queue {
        let node = &mut self.table[slot];
        let old = mem::replace(&mut node.weight, weight);
        let total = &mut self.totals[node.queue().index()].weight;
        *total = *total - u64::from(old) + u64::from(weight);
        node.queue()
    }
}

/// Building a new table, which changes the slots.
impl<K, V> Entries<K, V> {
    fn sized_for(len: usize) -> Self {
        Self {
            table: Table::sized_for(len),
            old_ends: Default::default(),
            totals: Default::default(),
            timers: Timers::default(),
        }
    }

    #[inline]
    pub fn reserve(&mut self, more: usize) {
        if !self.table.has_room_for(more) {
            self.rebuild_for(self.len() + more);
        }
    }

    /// Returns whether there was memory to give back.
    #[inline]
    pub(super) fn shrink_if_sparse(&mut self) -> bool {
        let is_sparse = self.table.is_sparse();
        if is_sparse {
            self.rebuild_for(self.len());
        }
        is_sparse
    }

    #[cold]
    fn rebuild_for(&mut self, len: usize) {
        let old = mem::replace(self, Self::sized_for(len));
        old.into_nodes().for_each(|(node, expiry)| self.adopt(node, expiry));
    }

    /// Takes out the entries whose tags have `bit`.
    pub(super) fn split_off(&mut self, bit: u32) -> Self {
        let leaving = self.table.nodes().filter(|(_, node)| node.tag.0 & bit != 0).count();
        let mut other = Self::sized_for(leaving);
        let old = mem::replace(self, Self::sized_for(self.len() - leaving));
        let halves = [&mut *self, &mut other];
        old.into_nodes().for_each(|(node, expiry)| {
            halves[usize::from(node.tag.0 & bit != 0)].adopt(node, expiry);
        });
        other
    }

    /// Adds a node of any age, for which room has been reserved.
    #[inline]
    pub fn adopt(&mut self, mut node: Node<K, V>, expiry: Expiry) {
        let (queue, stamp) = (node.queue(), node.stamp());
        self.totals[queue.index()] += Amount::entry(node.weight);
        node.set(Flag::Timed, expiry != Expiry::NEVER);
        let slot = self.table.insert(node);
        self.old_ends[queue.index()].adopted(Access { stamp, slot });
        if expiry != Expiry::NEVER {
            self.timers.insert(slot, expiry, self.table.slot_count());
        }
    }

    pub fn into_nodes(self) -> impl Iterator<Item = (Node<K, V>, Expiry)> {
        let timers = self.timers;
        self.table.into_nodes().map(move |(slot, node)| {
            let expiry = if node.is(Flag::Timed) { timers.expiry(slot) } else { Expiry::NEVER };
            (node, expiry)
        })
    }
}
