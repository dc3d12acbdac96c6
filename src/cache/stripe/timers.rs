//! A stripe's deadlines: a binary min-heap that can also remove by slot.
//!
//! They live beside the nodes, not in them, so that a cache without TTLs spends no memory here.

use super::slot::Slot;
use crate::cache::clock::Moment;

#[derive(Default)]
pub(crate) struct Timers {
    heap: Vec<(Moment, Slot)>,
    /// By slot, the index in `heap`; meaningful only for nodes marked as timed.
    positions: Vec<u32>,
}

impl Timers {
    pub fn earliest(&self) -> Option<(Moment, Slot)> {
        self.heap.first().copied()
    }

    pub fn deadline(&self, slot: Slot) -> Moment {
        self.heap[self.position(slot)].0
    }

    pub fn insert(&mut self, slot: Slot, deadline: Moment) {
        if self.positions.len() <= slot as usize {
            self.positions.resize(slot as usize + 1, 0);
        }
        self.heap.push((deadline, slot));
        self.settle(self.heap.len() - 1);
    }

    pub fn remove(&mut self, slot: Slot) -> Moment {
        let position = self.position(slot);
        let (deadline, _) = self.heap.swap_remove(position);
        if position < self.heap.len() {
            self.settle(position);
        }
        deadline
    }

    /// Follows a node that moved to a lower slot.
    pub fn relocate(&mut self, from: Slot, to: Slot) {
        let position = self.position(from);
        self.place(position, (self.heap[position].0, to));
    }

    pub fn shrink_to(&mut self, end: Slot) {
        self.positions.truncate(end as usize);
        self.positions.shrink_to_fit();
        self.heap.shrink_to_fit();
    }

    fn position(&self, slot: Slot) -> usize {
        self.positions[slot as usize] as usize
    }

    fn place(&mut self, position: usize, timer: (Moment, Slot)) {
        self.heap[position] = timer;
        self.positions[timer.1 as usize] = position as u32;
    }

    /// Moves the timer at `position` up or down to where it belongs.
    fn settle(&mut self, mut position: usize) {
        let timer = self.heap[position];
        while position > 0 && self.heap[(position - 1) / 2].0 > timer.0 {
            self.place(position, self.heap[(position - 1) / 2]);
            position = (position - 1) / 2;
        }
        loop {
            let children = 2 * position + 1..(2 * position + 3).min(self.heap.len());
            match children.min_by_key(|&child| self.heap[child].0) {
                Some(child) if self.heap[child].0 < timer.0 => {
                    self.place(position, self.heap[child]);
                    position = child;
                }
                _ => return self.place(position, timer),
            }
        }
    }
}
