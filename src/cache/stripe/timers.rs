//! A stripe's deadlines: a binary min-heap that can also remove by slot.
//!
//! They live beside the nodes, not in them, so that a cache without TTLs spends no memory here.

use super::slots::Slot;
use crate::cache::clock::Moment;
use crate::cache::common::Expiry;

#[derive(Default)]
pub(super) struct Timers {
    heap: Vec<(Moment, Slot)>,
    /// By slot, the index in `heap`; meaningful only for nodes marked as timed.
    positions: Vec<u32>,
    /// By slot, both deadline and idle end; `heap` has the earlier. Empty without an idle time.
    idle: Vec<Expiry>,
}

impl Timers {
    pub fn earliest(&self) -> Option<(Moment, Slot)> {
        self.heap.first().copied()
    }

    #[inline]
    pub fn expiry(&self, slot: Slot) -> Expiry {
        match self.idle.get(slot as usize) {
            Some(&expiry) if expiry != Expiry::NEVER => expiry,
            _ => Expiry { deadline: self.heap[self.position(slot)].0, ..Expiry::NEVER },
        }
    }

    pub fn insert(&mut self, slot: Slot, expiry: Expiry, slot_count: usize) {
        if self.positions.is_empty() {
            self.positions = vec![0; slot_count];
        }
        self.positions[slot as usize] = self.heap.len() as u32;
        self.heap.push((Moment::NEVER, slot));
        self.change(slot, expiry);
    }

    pub fn change(&mut self, slot: Slot, expiry: Expiry) {
        if self.idle.is_empty() && expiry.idle_until != Moment::NEVER {
            self.idle = vec![Expiry::NEVER; self.positions.len()];
        }
        if let Some(known) = self.idle.get_mut(slot as usize) {
            *known = expiry;
        }
        let position = self.position(slot);
        self.heap[position].0 = expiry.moment();
        self.settle(position);
    }

    pub fn remove(&mut self, slot: Slot) {
        let position = self.position(slot);
        self.heap.swap_remove(position);
        if position < self.heap.len() {
            self.settle(position);
        }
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
