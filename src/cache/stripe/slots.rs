//! A table's nodes, by number.

use super::node::Node;

/// A place in a stripe's table. An entry keeps its slot until the table is rebuilt.
pub(crate) type Slot = u32;

/// Larger nodes are boxed, or a free slot would waste too much, and a rebuild move too much.
const LARGEST_INLINE: usize = 96;

/// Only one of the two is used, chosen at compile time.
#[repr(C)]
pub(super) struct Slots<K, V> {
    inline: Box<[Option<Node<K, V>>]>,
    #[allow(clippy::type_complexity)]
    boxed: Box<[Option<Box<Node<K, V>>>]>,
}

impl<K, V> Slots<K, V> {
    const IS_INLINE: bool = size_of::<Node<K, V>>() <= LARGEST_INLINE;
    /// Of one slot, in bytes.
    pub const SIZE: usize =
        if Self::IS_INLINE { size_of::<Option<Node<K, V>>>() } else { size_of::<usize>() };

    pub fn new(len: usize) -> Self {
        let (inline, boxed) = if Self::IS_INLINE { (len, 0) } else { (0, len) };
        Self {
            inline: (0..inline).map(|_| None).collect(),
            boxed: (0..boxed).map(|_| None).collect(),
        }
    }

    #[inline]
    pub fn get(&self, slot: Slot) -> Option<&Node<K, V>> {
        match Self::IS_INLINE {
            true => self.inline.get(slot as usize)?.as_ref(),
            false => self.boxed.get(slot as usize)?.as_deref(),
        }
    }

    #[inline]
    pub fn get_mut(&mut self, slot: Slot) -> Option<&mut Node<K, V>> {
        match Self::IS_INLINE {
            true => self.inline.get_mut(slot as usize)?.as_mut(),
            false => self.boxed.get_mut(slot as usize)?.as_deref_mut(),
        }
    }

    #[inline]
    pub fn fill(&mut self, slot: Slot, node: Node<K, V>) {
        match Self::IS_INLINE {
            true => self.inline[slot as usize] = Some(node),
            false => self.boxed[slot as usize] = Some(Box::new(node)),
        }
    }

    #[inline]
    pub fn take(&mut self, slot: Slot) -> Option<Node<K, V>> {
        match Self::IS_INLINE {
            true => self.inline[slot as usize].take(),
            false => self.boxed[slot as usize].take().map(|node| *node),
        }
    }

    #[inline]
    pub fn address(&self, slot: Slot) -> *const u8 {
        let first: *const u8 =
            if Self::IS_INLINE { self.inline.as_ptr().cast() } else { self.boxed.as_ptr().cast() };
        first.wrapping_add(slot as usize * Self::SIZE)
    }
}
