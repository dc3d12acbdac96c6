//! One stripe's entries: a hash table of slots, the slab, their order and their deadlines, kept in step.
//!
//! Only the look-ups run users' code (`Eq`), and they change nothing, so a panic leaves it whole.

use std::borrow::Borrow;

use hashbrown::HashTable;
use hashbrown::hash_table::Entry;

use super::recency::{Access, Queue, Recency};
use super::slab::{Node, Slab};
use super::slot::Slot;
use super::timers::Timers;
use crate::cache::clock::Moment;
use crate::cache::common::{Amount, Item, Tag};

/// Below this, compacting a stripe is not worth its time.
const MIN_SLOTS_TO_COMPACT: Slot = 64;

#[repr(C)]
pub(crate) struct Entries<K, V> {
    pub recency: Recency,
    pub slab: Slab<K, V>,
    table: HashTable<Slot>,
    timers: Timers,
    /// By queue, so that a clear need not add them up under the lock.
    totals: [Amount; Queue::COUNT],
}

impl<K, V> Default for Entries<K, V> {
    fn default() -> Self {
        Self {
            recency: Recency::default(),
            slab: Slab::default(),
            table: HashTable::new(),
            timers: Timers::default(),
            totals: Default::default(),
        }
    }
}

impl<K, V> Entries<K, V> {
    #[inline]
    pub fn find<Q>(&self, tag: Tag, key: &Q) -> Option<Slot>
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        let matches = |&slot: &Slot| {
            let node = &self.slab[slot];
            node.tag() == tag && node.key.borrow() == key
        };
        self.table.find(tag.table_hash(), matches).copied()
    }

    /// The first candidate in the table, which is nearly always the key if that is present.
    #[inline]
    pub fn likely_key(&self, tag: Tag) -> Option<&K> {
        Some(&self.slab.get(*self.table.find(tag.table_hash(), |_| true)?)?.key)
    }

    #[inline]
    pub fn deadline(&self, slot: Slot) -> Moment {
        if self.slab[slot].is_timed() { self.timers.deadline(slot) } else { Moment::NEVER }
    }

    pub fn earliest_deadline(&self) -> Option<(Moment, Slot)> {
        self.timers.earliest()
    }

    #[inline]
    pub fn item(&self, slot: Slot) -> Item<&K, &V> {
        let node = &self.slab[slot];
        Item { key: &node.key, value: &node.value, deadline: self.deadline(slot) }
    }

    /// Adds a node for an absent key as the default queue's newest, with no deadline.
    #[inline]
    pub fn insert(&mut self, node: Node<K, V>, stamp: u64) -> Slot {
        let tag = node.tag();
        self.totals[Queue::DEFAULT.index()] += Amount::entry(node.weight);
        let slot = self.slab.allocate(node);
        self.recency.make_place_for(slot);
        self.recency.push(Queue::DEFAULT, slot, stamp);
        let rehash = |&slot: &Slot| self.slab[slot].tag().table_hash();
        self.table.insert_unique(tag.table_hash(), slot, rehash);
        slot
    }

    /// Returns the deadline that the node had.
    #[inline]
    pub fn set_deadline(&mut self, slot: Slot, deadline: Moment) -> Moment {
        let node = &mut self.slab[slot];
        let timed = deadline != Moment::NEVER;
        let previous = if node.is_timed() { self.timers.remove(slot) } else { Moment::NEVER };
        node.set_timed(timed);
        if timed {
            self.timers.insert(slot, deadline);
        }
        previous
    }

    #[inline]
    pub fn remove(&mut self, slot: Slot) -> (Node<K, V>, Queue, Moment) {
        let node = self.slab.take(slot);
        if let Ok(entry) = self.table.find_entry(node.tag().table_hash(), |&other| other == slot) {
            entry.remove();
        }
        let deadline = if node.is_timed() { self.timers.remove(slot) } else { Moment::NEVER };
        let queue = self.recency.forget(slot);
        self.totals[queue.index()] -= Amount::entry(node.weight);
        (node, queue, deadline)
    }

    /// Returns the queue that the entry is in.
    #[inline]
    pub fn set_weight(&mut self, slot: Slot, weight: u32) -> Queue {
        let old = std::mem::replace(&mut self.slab[slot].weight, weight);
        let queue = self.recency.queue_of(slot);
        let total = &mut self.totals[queue.index()].weight;
        *total = *total - u64::from(old) + u64::from(weight);
        queue
    }

    /// Makes an entry the newest of another queue. Returns the queue that it left, and its amount.
    pub fn move_to(&mut self, Access { stamp, slot }: Access, to: Queue) -> (Queue, Amount) {
        let (from, amount) = (self.recency.queue_of(slot), Amount::entry(self.slab[slot].weight));
        self.totals[from.index()] -= amount;
        self.totals[to.index()] += amount;
        self.recency.push(to, slot, stamp);
        (from, amount)
    }

    pub fn total(&self, queue: Queue) -> Amount {
        self.totals[queue.index()]
    }

    /// Adds a node as the oldest of its queue. It cannot be found until [`Self::index_all`].
    pub fn append_unindexed(&mut self, node: Node<K, V>, queue: Queue, stamp: u64) -> Slot {
        self.totals[queue.index()] += Amount::entry(node.weight);
        let slot = self.slab.allocate(node);
        self.recency.load_older(queue, slot, stamp);
        slot
    }

    /// Builds the table in one pass, while it fits the CPU's cache. False if a key occurs twice.
    pub fn index_all(&mut self) -> bool
    where
        K: Eq,
    {
        let slab = &self.slab;
        self.recency.finish_loading(slab.end());
        self.table = HashTable::with_capacity(slab.len());
        (0..slab.end()).all(|slot| {
            let node = &slab[slot];
            let same =
                |&other: &Slot| slab[other].tag() == node.tag() && slab[other].key == node.key;
            let rehash = |&other: &Slot| slab[other].tag().table_hash();
            let Entry::Vacant(vacant) = self.table.entry(node.tag().table_hash(), same, rehash)
            else {
                return false;
            };
            vacant.insert(slot);
            true
        })
    }

    /// Gives memory back once half the slots are free. Slots change.
    #[inline]
    pub fn compact_if_sparse(&mut self) {
        let end = self.slab.end();
        if end >= MIN_SLOTS_TO_COMPACT && self.slab.len() <= end as usize / 2 {
            self.compact();
        }
    }

    #[cold]
    fn compact(&mut self) {
        self.slab.compact(|node, from, to| {
            if let Some(slot) = self.table.find_mut(node.tag().table_hash(), |&slot| slot == from) {
                *slot = to;
            }
            self.recency.relocate(from, to);
            if node.is_timed() {
                self.timers.relocate(from, to);
            }
        });
        self.table.shrink_to_fit(|&slot| self.slab[slot].tag().table_hash());
        self.recency.shrink_to(self.slab.end());
        self.timers.shrink_to(self.slab.end());
    }

    pub fn into_items(self) -> impl Iterator<Item = Item<K, V>> {
        let timers = self.timers;
        self.slab.into_nodes().map(move |(slot, node)| {
            let deadline = if node.is_timed() { timers.deadline(slot) } else { Moment::NEVER };
            Item { key: node.key, value: node.value, deadline }
        })
    }
}
