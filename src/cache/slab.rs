//! Nodes in one vector, linked into recency lists by index.

use std::num::NonZeroU64;
use std::ops::{Index, IndexMut};

use super::hash::Tag;

pub(super) type Slot = u32;
const NONE: Slot = Slot::MAX;

/// The recency list that a node is on. Exact LRU uses only `Window`.
///
/// W-TinyLFU's probation is two lists, because each must stay sorted by stamp and they are fed
/// from the old ends of two others.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Segment {
    Window,
    /// On probation, having come from the window.
    Admitted,
    /// On probation, having come from the protected segment.
    Demoted,
    Protected,
}

impl Segment {
    pub const ALL: [Self; 4] = [Self::Window, Self::Admitted, Self::Demoted, Self::Protected];
}

/// A node's stamp, whether it has a deadline, and its segment, in one word.
#[derive(Clone, Copy)]
pub(super) struct Mark(NonZeroU64);

impl Mark {
    #[inline]
    pub fn new(stamp: u64, timed: bool, segment: Segment) -> Self {
        // The low bit is always set, which gives `Cell` its tag for free.
        Self(NonZeroU64::MIN | stamp << 4 | u64::from(timed) << 3 | (segment as u64) << 1)
    }

    #[inline]
    pub fn stamp(self) -> u64 {
        self.0.get() >> 4
    }

    #[inline]
    pub fn timed(self) -> bool {
        self.0.get() & 8 != 0
    }

    #[inline]
    pub fn segment(self) -> Segment {
        match self.0.get() >> 1 & 3 {
            0 => Segment::Window,
            1 => Segment::Admitted,
            2 => Segment::Demoted,
            _ => Segment::Protected,
        }
    }
}

pub(super) struct Node<K, V> {
    pub key: K,
    pub value: V,
    pub mark: Mark,
    pub tag: Tag,
    pub weight: u32,
    newer: Slot,
    older: Slot,
}

impl<K, V> Node<K, V> {
    #[inline]
    pub fn new(key: K, value: V, mark: Mark, tag: Tag, weight: u32) -> Self {
        Self { key, value, mark, tag, weight, newer: NONE, older: NONE }
    }
}

enum Cell<K, V> {
    Used(Node<K, V>),
    Free { next: Slot },
}

#[derive(Clone, Copy)]
struct List {
    newest: Slot,
    oldest: Slot,
}

/// `repr(C)` keeps the lists, which every hit writes, beside the stripe's lock.
#[repr(C)]
pub(super) struct Slab<K, V> {
    lists: [List; 4],
    first_free: Slot,
    len: u32,
    cells: Vec<Cell<K, V>>,
}

impl<K, V> Default for Slab<K, V> {
    fn default() -> Self {
        let lists = [List { newest: NONE, oldest: NONE }; 4];
        Self { lists, first_free: NONE, len: 0, cells: Vec::new() }
    }
}

impl<K, V> Slab<K, V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len as usize
    }

    /// One past the highest slot, used or free.
    #[inline]
    pub fn end(&self) -> Slot {
        self.cells.len() as Slot
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Node<K, V>> {
        match self.cells.get(slot as usize)? {
            Cell::Used(node) => Some(node),
            Cell::Free { .. } => None,
        }
    }

    #[inline]
    pub fn oldest(&self, segment: Segment) -> Option<Slot> {
        Some(self.lists[segment as usize].oldest).filter(|&slot| slot != NONE)
    }

    /// Stores a node, on no list yet.
    #[inline]
    pub fn allocate(&mut self, node: Node<K, V>) -> Slot {
        self.len += 1;
        let slot = self.first_free;
        if let Some(cell) = self.cells.get_mut(slot as usize) {
            if let Cell::Free { next } = std::mem::replace(cell, Cell::Used(node)) {
                self.first_free = next;
            }
            return slot;
        }
        assert!(self.end() < NONE, "a stripe holds fewer than 2^32 entries");
        self.cells.push(Cell::Used(node));
        self.end() - 1
    }

    /// Unlinks a node and frees its slot.
    #[inline]
    pub fn take(&mut self, slot: Slot) -> Node<K, V> {
        self.unlink(slot);
        let next = std::mem::replace(&mut self.first_free, slot);
        self.len -= 1;
        match std::mem::replace(&mut self.cells[slot as usize], Cell::Free { next }) {
            Cell::Used(node) => node,
            Cell::Free { .. } => free_slot(),
        }
    }

    #[inline]
    pub fn unlink(&mut self, slot: Slot) {
        let Node { newer, older, mark, .. } = self[slot];
        self.set_older_of(newer, mark.segment(), older);
        self.set_newer_of(older, mark.segment(), newer);
    }

    /// Gives an unlinked node `mark` and makes it the newest of that mark's segment.
    #[inline]
    pub fn link_newest(&mut self, slot: Slot, mark: Mark) {
        let older = std::mem::replace(&mut self.lists[mark.segment() as usize].newest, slot);
        let node = &mut self[slot];
        (node.mark, node.newer, node.older) = (mark, NONE, older);
        self.set_newer_of(older, mark.segment(), slot);
    }

    /// Makes an unlinked node the oldest of its segment.
    pub fn link_oldest(&mut self, slot: Slot) {
        let segment = self[slot].mark.segment();
        let newer = std::mem::replace(&mut self.lists[segment as usize].oldest, slot);
        let node = &mut self[slot];
        (node.newer, node.older) = (newer, NONE);
        self.set_older_of(newer, segment, slot);
    }

    #[inline]
    fn set_older_of(&mut self, slot: Slot, segment: Segment, older: Slot) {
        match slot {
            NONE => self.lists[segment as usize].newest = older,
            _ => self[slot].older = older,
        }
    }

    #[inline]
    fn set_newer_of(&mut self, slot: Slot, segment: Segment, newer: Slot) {
        match slot {
            NONE => self.lists[segment as usize].oldest = newer,
            _ => self[slot].newer = newer,
        }
    }

    /// Moves the nodes into the lowest slots and frees the rest, reporting each move.
    pub fn compact(&mut self, mut moved: impl FnMut(&Node<K, V>, Slot, Slot)) {
        let mut hole = 0;
        for slot in self.len..self.end() {
            let Some(&Node { newer, older, mark, .. }) = self.get(slot) else { continue };
            while self.get(hole).is_some() {
                hole += 1;
            }
            self.cells.swap(hole as usize, slot as usize);
            self.set_older_of(newer, mark.segment(), hole);
            self.set_newer_of(older, mark.segment(), hole);
            moved(&self[hole], slot, hole);
        }
        self.cells.truncate(self.len());
        self.cells.shrink_to_fit();
        self.first_free = NONE;
    }

    pub fn into_nodes(self) -> impl Iterator<Item = (Slot, Node<K, V>)> {
        (0..).zip(self.cells).filter_map(|(slot, cell)| match cell {
            Cell::Used(node) => Some((slot, node)),
            Cell::Free { .. } => None,
        })
    }
}

impl<K, V> Index<Slot> for Slab<K, V> {
    type Output = Node<K, V>;

    #[inline]
    fn index(&self, slot: Slot) -> &Node<K, V> {
        self.get(slot).unwrap_or_else(|| free_slot())
    }
}

impl<K, V> IndexMut<Slot> for Slab<K, V> {
    #[inline]
    fn index_mut(&mut self, slot: Slot) -> &mut Node<K, V> {
        match self.cells.get_mut(slot as usize) {
            Some(Cell::Used(node)) => node,
            _ => free_slot(),
        }
    }
}

#[cold]
fn free_slot() -> ! {
    unreachable!("a list or table names a free slot")
}
