//! One stripe's recency order, kept as a log of uses.
//!
//! A hit appends its slot and stamp, and that is all: it writes no node, where a linked list would
//! write four at random places. An entry's earlier uses go stale. They are skipped when they reach
//! the front, and squeezed out whenever the log has grown by half, so the order is still exact.

use super::slot::Slot;

/// The queue that an entry is in. Exact LRU uses only `Window`.
///
/// W-TinyLFU's probation is two queues, because each must stay sorted by stamp and they are fed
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

/// Packed into 12 bytes, since there are up to one and a half for each entry.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(crate) struct Access {
    pub stamp: u64,
    pub slot: Slot,
}

/// Where an entry's latest use is: an index above the two bits of its segment.
type Place = u32;
const NOWHERE: Place = Place::MAX;
/// So that a small queue is not squeezed at every other hit.
const SLACK: usize = 32;

fn place(segment: Segment, index: usize) -> Place {
    (index as Place) << 2 | segment as Place
}

#[derive(Default)]
#[repr(C)]
struct Queue {
    /// Oldest first. It is squeezed when full, so it never grows by itself.
    uses: Vec<Access>,
    /// All before this is stale.
    front: usize,
}

/// `repr(C)` keeps the window's queue, which every hit writes, beside the stripe's lock.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Recency {
    queues: [Queue; 4],
    /// By slot. Behind by the window's uses from `placed` on, until [`Self::catch_up`].
    places: Vec<Place>,
    placed: usize,
}

impl Recency {
    /// Makes `slot` the newest of `segment`. `stamp` must be the highest in that segment.
    #[inline]
    pub fn push(&mut self, segment: Segment, slot: Slot, stamp: u64) {
        let uses = &self.queues[segment as usize].uses;
        if uses.len() == uses.capacity() {
            self.squeeze(segment);
        }
        if segment != Segment::Window {
            self.catch_up();
            self.places[slot as usize] = place(segment, self.queues[segment as usize].uses.len());
        }
        self.queues[segment as usize].uses.push(Access { stamp, slot });
    }

    /// Call this before the first push of a slot.
    #[inline]
    pub fn make_place_for(&mut self, slot: Slot) {
        if self.places.len() <= slot as usize {
            self.places.resize(slot as usize + 1, NOWHERE);
        }
    }

    #[inline]
    fn catch_up(&mut self) {
        let uses = &self.queues[Segment::Window as usize].uses;
        for (index, used) in uses.iter().enumerate().skip(self.placed) {
            self.places[used.slot as usize] = place(Segment::Window, index);
        }
        self.placed = uses.len();
    }

    #[inline]
    pub fn segment_of(&mut self, slot: Slot) -> Segment {
        self.catch_up();
        Segment::ALL[self.places[slot as usize] as usize & 3]
    }

    #[inline]
    pub fn stamp_of(&mut self, slot: Slot) -> u64 {
        let segment = self.segment_of(slot);
        self.queues[segment as usize].uses[self.places[slot as usize] as usize >> 2].stamp
    }

    /// Takes an entry out of the order, and returns the segment that it was in.
    #[inline]
    pub fn forget(&mut self, slot: Slot) -> Segment {
        let segment = self.segment_of(slot);
        self.places[slot as usize] = NOWHERE;
        segment
    }

    #[inline]
    pub fn oldest(&mut self, segment: Segment) -> Option<Access> {
        self.catch_up();
        let queue = &mut self.queues[segment as usize];
        loop {
            let used = *queue.uses.get(queue.front)?;
            if self.places[used.slot as usize] == place(segment, queue.front) {
                return Some(used);
            }
            queue.front += 1;
        }
    }

    /// Drops a queue's stale uses, and leaves it room to grow by half.
    #[inline(never)]
    fn squeeze(&mut self, segment: Segment) {
        self.catch_up();
        let Queue { uses, front } = &mut self.queues[segment as usize];
        let mut kept = 0;
        // Without a branch, which would be a coin toss.
        for index in std::mem::take(front)..uses.len() {
            let used = uses[index];
            let known = &mut self.places[used.slot as usize];
            let is_latest = *known == place(segment, index);
            *known = std::hint::select_unpredictable(is_latest, place(segment, kept), *known);
            uses[kept] = used;
            kept += usize::from(is_latest);
        }
        uses.truncate(kept);
        let wanted = kept + kept / 2 + SLACK;
        // With some play, or a cache of steady size would move its queues at every squeeze.
        if !(wanted - kept / 8..=wanted + kept / 8).contains(&uses.capacity()) {
            uses.reserve_exact(wanted - kept);
            uses.shrink_to(wanted);
        }
        self.placed = self.queues[Segment::Window as usize].uses.len();
    }

    /// Follows an entry that moved to a lower slot.
    pub fn relocate(&mut self, from: Slot, to: Slot) {
        let segment = self.segment_of(from);
        let moved = std::mem::replace(&mut self.places[from as usize], NOWHERE);
        self.places[to as usize] = moved;
        self.queues[segment as usize].uses[moved as usize >> 2].slot = to;
    }

    pub fn shrink_to(&mut self, end: Slot) {
        Segment::ALL.into_iter().for_each(|segment| self.squeeze(segment));
        self.places.truncate(end as usize);
        self.places.shrink_to_fit();
    }

    /// For a restore, which goes from newest to oldest and ends with [`Self::finish_loading`].
    #[inline]
    pub fn load_older(&mut self, segment: Segment, slot: Slot, stamp: u64) {
        self.queues[segment as usize].uses.push(Access { stamp, slot });
    }

    pub fn finish_loading(&mut self, end: Slot) {
        self.places = vec![NOWHERE; end as usize];
        for (segment, Queue { uses, .. }) in Segment::ALL.into_iter().zip(&mut self.queues) {
            uses.reverse();
            uses.shrink_to(uses.len() + uses.len() / 2);
            for (index, used) in uses.iter().enumerate() {
                self.places[used.slot as usize] = place(segment, index);
            }
        }
    }
}
