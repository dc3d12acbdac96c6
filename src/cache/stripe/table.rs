//! A hash table that holds the nodes themselves.
//!
//! A node goes into the first group with a free slot, starting at the group that its tag picks.
//! Each group counts the nodes that overflowed past it, so a removal needs no tombstone. The size
//! need not be a power of two, so a table stays about three quarters full. hashbrown's can be under
//! half full, and here each free slot wastes a whole entry.

use std::ops::{Index, IndexMut, Range};
use std::sync::atomic::{AtomicPtr, AtomicUsize, Ordering::Relaxed};

use wide::u8x16;

use super::node::Node;
use super::slots::{Slot, Slots};
use crate::cache::common::{Tag, prefetch};

const GROUP: usize = 16;
/// Overflows are counted apart by fingerprint, so that most searches for an absent key stop early.
const CLASSES: usize = 8;
const CACHE_LINE: usize = 64;
/// How many cache lines of a group's nodes to prefetch. Its first slots are filled first.
const MAX_PREFETCHED: usize = 8;
const FREE: u8 = 0;

/// In percent of the slots: when to grow, when to shrink, and how full a new table is.
const MAX_LOAD: usize = 85;
const MIN_LOAD: usize = 30;
const NEW_LOAD: usize = 68;

#[derive(Clone, Default)]
struct Group {
    fingerprints: [u8; GROUP],
    /// By class, how many nodes overflowed past this group. A count at the maximum stays there.
    passed: [u8; CLASSES],
}

/// Yields the positions of the bits that are set.
struct Positions(u32);

impl Iterator for Positions {
    type Item = usize;

    #[inline]
    fn next(&mut self) -> Option<usize> {
        let position = (self.0 != 0).then(|| self.0.trailing_zeros() as usize);
        self.0 &= self.0.wrapping_sub(1);
        position
    }
}

impl Group {
    #[inline]
    fn matching(&self, fingerprint: u8) -> Positions {
        Positions(
            u8x16::from_array(self.fingerprints).simd_eq(u8x16::splat(fingerprint)).to_bitmask(),
        )
    }

    #[inline]
    fn used(&self) -> Positions {
        Positions(self.matching(FREE).0 ^ ((1 << GROUP) - 1))
    }
}

#[inline]
fn class(tag: Tag) -> usize {
    usize::from(tag.fingerprint()) % CLASSES
}

/// Which of `count` groups a tag picks. A higher tag never picks a lower group.
#[inline]
fn scale(tag: Tag, count: usize) -> usize {
    ((u64::from(tag.0) * count as u64) >> 32) as usize
}

/// Where a table was last seen in memory. It is read without the stripe's lock, and only to prefetch,
/// so it does no harm when it is out of date.
#[derive(Default)]
pub(crate) struct Whereabouts {
    groups: AtomicPtr<u8>,
    slots: AtomicPtr<u8>,
    group_count: AtomicUsize,
}

impl Whereabouts {
    #[inline(always)]
    pub fn note<K, V>(&self, table: &Table<K, V>) {
        let groups = table.groups.as_ptr().cast_mut().cast();
        if self.groups.load(Relaxed) != groups {
            self.groups.store(groups, Relaxed);
            self.slots.store(table.slots.address(0).cast_mut(), Relaxed);
            self.group_count.store(table.groups.len(), Relaxed);
        }
    }

    /// Prefetches a tag's group and its nodes together, so that the two cache misses overlap.
    #[inline(always)]
    pub fn prefetch<K, V>(&self, tag: Tag) {
        let (group, size) =
            (scale(tag, self.group_count.load(Relaxed)), GROUP * Slots::<K, V>::SIZE);
        prefetch(self.groups.load(Relaxed).wrapping_add(group * size_of::<Group>()));
        let first = self.slots.load(Relaxed).wrapping_add(group * size);
        for line in 0..size.div_ceil(CACHE_LINE).min(MAX_PREFETCHED) {
            prefetch(first.wrapping_add(CACHE_LINE * line));
        }
    }
}

#[repr(C)]
pub(crate) struct Table<K, V> {
    groups: Box<[Group]>,
    slots: Slots<K, V>,
    len: usize,
}

impl<K, V> Table<K, V> {
    /// With room for `len` nodes, and for a quarter more.
    pub(super) fn sized_for(len: usize) -> Self {
        let groups = (len * 100).div_ceil(NEW_LOAD * GROUP);
        assert!(groups * GROUP < Slot::MAX as usize, "too many keys have the same hash");
        let slots = Slots::new(groups * GROUP);
        Self { groups: vec![Group::default(); groups].into(), slots, len: 0 }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn slot_count(&self) -> usize {
        self.groups.len() * GROUP
    }

    #[inline]
    pub(super) fn has_room_for(&self, more: usize) -> bool {
        (self.len + more) * 100 <= self.slot_count() * MAX_LOAD
    }

    #[inline]
    pub(super) fn is_sparse(&self) -> bool {
        self.groups.len() > 1 && self.len * 100 < self.slot_count() * MIN_LOAD
    }

    #[inline]
    fn home(&self, tag: Tag) -> usize {
        scale(tag, self.groups.len())
    }

    #[inline]
    fn after(&self, group: usize) -> usize {
        if group + 1 == self.groups.len() { 0 } else { group + 1 }
    }

    /// `matches` sees the nodes that may have this tag.
    #[inline(always)]
    pub(super) fn find(&self, tag: Tag, matches: impl Fn(&Node<K, V>) -> bool) -> Option<Slot> {
        let home = self.home(tag);
        let mut index = home;
        loop {
            let group = self.groups.get(index)?;
            for position in group.matching(tag.fingerprint()) {
                let slot = (index * GROUP + position) as Slot;
                if self.slots.get(slot).is_some_and(&matches) {
                    return Some(slot);
                }
            }
            if group.passed[class(tag)] == 0 {
                return None;
            }
            index = self.after(index);
            if index == home {
                return None;
            }
        }
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Node<K, V>> {
        self.slots.get(slot)
    }

    #[inline]
    pub(super) fn prefetch(&self, slot: Slot) {
        prefetch(self.slots.address(slot));
    }

    /// There must be room.
    #[inline]
    pub(super) fn insert(&mut self, node: Node<K, V>) -> Slot {
        debug_assert!(self.len < self.slot_count());
        let mut index = self.home(node.tag);
        loop {
            let group = &mut self.groups[index];
            if let Some(position) = group.matching(FREE).next() {
                group.fingerprints[position % GROUP] = node.tag.fingerprint();
                let slot = (index * GROUP + position) as Slot;
                self.slots.fill(slot, node);
                self.len += 1;
                return slot;
            }
            let passed = &mut group.passed[class(node.tag)];
            *passed = passed.saturating_add(1);
            index = self.after(index);
        }
    }

    #[inline]
    pub(super) fn remove(&mut self, slot: Slot) -> Node<K, V> {
        let node = self.slots.take(slot).unwrap_or_else(|| free_slot());
        let (last, mut index) = (slot as usize / GROUP, self.home(node.tag));
        while index != last {
            let passed = &mut self.groups[index].passed[class(node.tag)];
            *passed -= u8::from(*passed != u8::MAX);
            index = self.after(index);
        }
        self.groups[last].fingerprints[slot as usize % GROUP] = FREE;
        self.len -= 1;
        node
    }

    #[inline]
    pub fn nodes(&self) -> impl Iterator<Item = (Slot, &Node<K, V>)> {
        (0..self.groups.len()).flat_map(|index| self.nodes_in(index))
    }

    #[inline]
    fn nodes_in(&self, index: usize) -> impl Iterator<Item = (Slot, &Node<K, V>)> {
        let slots =
            self.groups[index].used().map(move |position| (index * GROUP + position) as Slot);
        slots.map(|slot| (slot, &self[slot]))
    }

    /// Adds to `found` the slots whose tags are in `tags`, which must not be empty.
    pub fn find_range(&self, tags: Range<u64>, found: &mut Vec<Slot>) {
        let first = self.home(Tag(tags.start as u32));
        let last = self.home(Tag((tags.end - 1) as u32));
        for unwrapped in first..first + self.groups.len() {
            let index = unwrapped % self.groups.len();
            let inside = self.nodes_in(index).filter(|(_, node)| tags.contains(&node.tag.0.into()));
            found.extend(inside.map(|(slot, _)| slot));
            if unwrapped >= last && self.groups[index].passed == [0; CLASSES] {
                break;
            }
        }
    }

    pub(super) fn into_nodes(self) -> impl Iterator<Item = (Slot, Node<K, V>)> {
        let Self { groups, mut slots, .. } = self;
        let used = groups.into_iter().enumerate().flat_map(|(index, group)| {
            group.used().map(move |position| (index * GROUP + position) as Slot)
        });
        used.filter_map(move |slot| Some((slot, slots.take(slot)?)))
    }
}

impl<K, V> Index<Slot> for Table<K, V> {
    type Output = Node<K, V>;

    #[inline]
    fn index(&self, slot: Slot) -> &Node<K, V> {
        self.slots.get(slot).unwrap_or_else(|| free_slot())
    }
}

impl<K, V> IndexMut<Slot> for Table<K, V> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Node<K, V> {
        self.slots.get_mut(slot).unwrap_or_else(|| free_slot())
    }
}

#[cold]
fn free_slot() -> ! {
    unreachable!("a queue or a timer names a free slot")
}

#[cfg(test)]
mod tests {
    use rand::prelude::*;

    use super::*;

    /// With few bits in the tags, nodes pass many groups, wrap round, and saturate the counts.
    #[test]
    fn finds_and_lists_each_node_once_however_the_tags_collide() {
        for mask in [u32::MAX, 0xE000_C000, 0] {
            let mut random = StdRng::seed_from_u64(1);
            let mut table = Table::sized_for(500);
            let mut present = Vec::new();
            for key in 0..5000 {
                if !table.has_room_for(1) {
                    let (tag, key, slot) =
                        present.swap_remove(random.random_range(..present.len()));
                    assert_eq!(table.remove(slot).key, key);
                    assert_eq!(table.find(tag, |node| node.key == key), None);
                }
                let tag = Tag(random.random::<u32>() | !mask);
                present.push((tag, key, table.insert(Node::new(key, (), tag, 1, 1))));
            }
            for &(tag, key, slot) in &present {
                assert_eq!(table.find(tag, |node| node.key == key), Some(slot));
            }
            let mut listed = Vec::new();
            (0..8).for_each(|piece| table.find_range(piece << 29..(piece + 1) << 29, &mut listed));
            listed.sort_unstable();
            assert_eq!(listed.len(), present.len());
            assert!(listed.into_iter().eq(table.nodes().map(|(slot, _)| slot)));
        }
    }
}
