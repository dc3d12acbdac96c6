//! One stripe's recency order, kept as a log of accesses.
//!
//! A hit appends its slot and stamp, and that is all: it writes no node, where a linked list would
//! write four at random places. An entry's earlier accesses go stale. They are skipped at the
//! front, and squeezed out whenever the log has grown by half, so the order is still exact.

use super::slot::Slot;

/// One of a stripe's recency queues. The policy says what each is for. An enum and not a number,
/// so that indexing by it needs no bounds check.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Queue {
    First,
    Second,
    Third,
    Fourth,
}

impl Queue {
    pub const COUNT: usize = 4;
    pub const ALL: [Self; Self::COUNT] = [Self::First, Self::Second, Self::Third, Self::Fourth];
    /// Where new entries start, and the cheapest to push to.
    pub const DEFAULT: Self = Self::First;

    #[inline]
    pub fn index(self) -> usize {
        self as usize
    }
}

/// Packed into 12 bytes, since there are up to one and a half for each entry.
#[derive(Clone, Copy)]
#[repr(C, packed(4))]
pub(crate) struct Access {
    pub stamp: u64,
    pub slot: Slot,
}

/// Where an entry's latest access is: an index above the two bits of its queue.
type Place = u32;
const NOWHERE: Place = Place::MAX;
/// So that a small log is not squeezed at every other hit.
const SLACK: usize = 32;

fn place(queue: Queue, index: usize) -> Place {
    (index as Place) << 2 | queue as Place
}

#[derive(Default)]
#[repr(C)]
struct Log {
    /// Oldest first. It is squeezed when full, so it never grows by itself.
    accesses: Vec<Access>,
    /// All before this is stale.
    front: usize,
}

/// `repr(C)` keeps the default queue's log, which every hit writes, beside the stripe's lock.
#[derive(Default)]
#[repr(C)]
pub(crate) struct Recency {
    logs: [Log; Queue::COUNT],
    /// By slot. Behind by the default queue's accesses from `placed` on, until [`Self::catch_up`].
    places: Vec<Place>,
    placed: usize,
}

impl Recency {
    /// Makes `slot` the newest of `queue`. `stamp` must be the highest in that queue.
    #[inline]
    pub fn push(&mut self, queue: Queue, slot: Slot, stamp: u64) {
        let accesses = &self.logs[queue.index()].accesses;
        if accesses.len() == accesses.capacity() {
            self.squeeze(queue);
        }
        if queue != Queue::DEFAULT {
            self.catch_up();
            self.places[slot as usize] = place(queue, self.logs[queue.index()].accesses.len());
        }
        self.logs[queue.index()].accesses.push(Access { stamp, slot });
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
        let accesses = &self.logs[Queue::DEFAULT.index()].accesses;
        for (index, access) in accesses.iter().enumerate().skip(self.placed) {
            self.places[access.slot as usize] = place(Queue::DEFAULT, index);
        }
        self.placed = accesses.len();
    }

    #[inline]
    pub fn queue_of(&mut self, slot: Slot) -> Queue {
        self.catch_up();
        Queue::ALL[self.places[slot as usize] as usize & 3]
    }

    #[inline]
    pub fn stamp_of(&mut self, slot: Slot) -> u64 {
        let queue = self.queue_of(slot);
        self.logs[queue.index()].accesses[self.places[slot as usize] as usize >> 2].stamp
    }

    /// Takes an entry out of the order, and returns the queue that it was in.
    #[inline]
    pub fn forget(&mut self, slot: Slot) -> Queue {
        let queue = self.queue_of(slot);
        self.places[slot as usize] = NOWHERE;
        queue
    }

    #[inline]
    pub fn oldest(&mut self, queue: Queue) -> Option<Access> {
        self.catch_up();
        let log = &mut self.logs[queue.index()];
        loop {
            let access = *log.accesses.get(log.front)?;
            if self.places[access.slot as usize] == place(queue, log.front) {
                return Some(access);
            }
            log.front += 1;
        }
    }

    /// Drops a log's stale accesses, and leaves it room to grow by half.
    #[inline(never)]
    fn squeeze(&mut self, queue: Queue) {
        self.catch_up();
        let Log { accesses, front } = &mut self.logs[queue.index()];
        let mut kept = 0;
        // Without a branch, which would be a coin toss.
        for index in std::mem::take(front)..accesses.len() {
            let access = accesses[index];
            let known = &mut self.places[access.slot as usize];
            let is_latest = *known == place(queue, index);
            *known = std::hint::select_unpredictable(is_latest, place(queue, kept), *known);
            accesses[kept] = access;
            kept += usize::from(is_latest);
        }
        accesses.truncate(kept);
        let wanted = kept + kept / 2 + SLACK;
        // With some play, or a cache of steady size would move its logs at every squeeze.
        if !(wanted - kept / 8..=wanted + kept / 8).contains(&accesses.capacity()) {
            accesses.reserve_exact(wanted - kept);
            accesses.shrink_to(wanted);
        }
        self.placed = self.logs[Queue::DEFAULT.index()].accesses.len();
    }

    /// Follows an entry that moved to a lower slot.
    pub fn relocate(&mut self, from: Slot, to: Slot) {
        let queue = self.queue_of(from);
        let moved = std::mem::replace(&mut self.places[from as usize], NOWHERE);
        self.places[to as usize] = moved;
        self.logs[queue.index()].accesses[moved as usize >> 2].slot = to;
    }

    pub fn shrink_to(&mut self, end: Slot) {
        Queue::ALL.into_iter().for_each(|queue| self.squeeze(queue));
        self.places.truncate(end as usize);
        self.places.shrink_to_fit();
    }

    /// For a restore, which goes from newest to oldest and ends with [`Self::finish_loading`].
    #[inline]
    pub fn load_older(&mut self, queue: Queue, slot: Slot, stamp: u64) {
        self.logs[queue.index()].accesses.push(Access { stamp, slot });
    }

    pub fn finish_loading(&mut self, end: Slot) {
        self.places = vec![NOWHERE; end as usize];
        for (queue, Log { accesses, .. }) in Queue::ALL.into_iter().zip(&mut self.logs) {
            accesses.reverse();
            accesses.shrink_to(accesses.len() + accesses.len() / 2);
            for (index, access) in accesses.iter().enumerate() {
                self.places[access.slot as usize] = place(queue, index);
            }
        }
    }
}
