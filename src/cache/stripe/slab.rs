//! Nodes in one vector, named by their index.

use std::num::NonZeroU32;
use std::ops::{Index, IndexMut};

use super::slot::{MAX_ENTRIES, Slot};
use crate::cache::common::{Tag, prefetch};

const NONE: Slot = Slot::MAX;

pub(crate) struct Node<K, V> {
    pub key: K,
    pub value: V,
    pub weight: u32,
    /// The tag, then whether there is a deadline, then a one, which lets `Cell` take no more room.
    mark: NonZeroU32,
}

impl<K, V> Node<K, V> {
    #[inline]
    pub fn new(key: K, value: V, tag: Tag, weight: u32) -> Self {
        Self { key, value, weight, mark: NonZeroU32::MIN | tag.0 << 2 }
    }

    #[inline]
    pub fn tag(&self) -> Tag {
        Tag(self.mark.get() >> 2)
    }

    #[inline]
    pub fn is_timed(&self) -> bool {
        self.mark.get() & 2 != 0
    }

    #[inline]
    pub fn set_timed(&mut self, timed: bool) {
        self.mark = NonZeroU32::MIN | self.mark.get() & !2 | u32::from(timed) << 1;
    }
}

enum Cell<K, V> {
    Used(Node<K, V>),
    Free { next: Slot },
}

pub(crate) struct Slab<K, V> {
    cells: Vec<Cell<K, V>>,
    first_free: Slot,
    len: u32,
}

impl<K, V> Default for Slab<K, V> {
    fn default() -> Self {
        Self { cells: Vec::new(), first_free: NONE, len: 0 }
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
    pub fn prefetch(&self, slot: Slot) {
        prefetch(self.cells.as_ptr().wrapping_add(slot as usize));
    }

    #[inline]
    pub fn allocate(&mut self, node: Node<K, V>) -> Slot {
        assert!(self.len < MAX_ENTRIES, "a cache holds at most 2^35 entries");
        self.len += 1;
        let slot = self.first_free;
        if let Some(cell) = self.cells.get_mut(slot as usize) {
            if let Cell::Free { next } = std::mem::replace(cell, Cell::Used(node)) {
                self.first_free = next;
            }
            return slot;
        }
        self.cells.push(Cell::Used(node));
        self.end() - 1
    }

    #[inline]
    pub fn take(&mut self, slot: Slot) -> Node<K, V> {
        let next = std::mem::replace(&mut self.first_free, slot);
        self.len -= 1;
        match std::mem::replace(&mut self.cells[slot as usize], Cell::Free { next }) {
            Cell::Used(node) => node,
            Cell::Free { .. } => free_slot(),
        }
    }

    /// Moves the nodes into the lowest slots and frees the rest, reporting each move.
    pub fn compact(&mut self, mut moved: impl FnMut(&Node<K, V>, Slot, Slot)) {
        let mut hole = 0;
        for slot in self.len..self.end() {
            if self.get(slot).is_some() {
                while self.get(hole).is_some() {
                    hole += 1;
                }
                self.cells.swap(hole as usize, slot as usize);
                moved(&self[hole], slot, hole);
            }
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
    unreachable!("a queue or table names a free slot")
}
