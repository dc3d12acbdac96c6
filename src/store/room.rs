//! Sharing the last of the disk. The journal can be retired only by a snapshot, and a snapshot can
//! be made smaller only by removals, so each leaves space for the next.

use std::io;

use super::ops::Op;

/// What puts leave free, for removals.
const PUT_RESERVE: u64 = 128 << 10;
/// What removals leave free, for a clear or a resize and the save after it.
const REMOVE_RESERVE: u64 = 32 << 10;
/// How far the journal grows between looks at a roomy disk, and at a tight one.
const MAX_ALLOWANCE: u64 = 16 << 20;
const TIGHT_ALLOWANCE: u64 = 64 << 10;

/// Which writes there is space for.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum Room {
    None,
    Removals,
    All,
}

impl Room {
    pub fn admits(self, op: &Op) -> bool {
        match op {
            Op::Get { .. } | Op::Peek { .. } => true,
            Op::Remove { .. } => self >= Self::Removals,
            Op::Put { .. } | Op::SetTtl { .. } => self == Self::All,
        }
    }

    pub fn refusal() -> io::Error {
        let message = "the disk is full; free some of it, or clear or shrink the cache";
        io::Error::new(io::ErrorKind::StorageFull, message)
    }
}

/// All in bytes.
pub(super) struct Budget {
    pub free: u64,
    /// What a save could use: the free space, and older files.
    pub for_snapshot: u64,
    /// About to be appended.
    pub incoming: u64,
    pub next_snapshot: u64,
    /// The newest snapshot and the journal after it, which the next one would replace.
    pub history: u64,
}

impl Budget {
    pub fn room(&self) -> Room {
        match self.free.saturating_sub(self.incoming) {
            PUT_RESERVE.. => Room::All,
            REMOVE_RESERVE.. => Room::Removals,
            _ => Room::None,
        }
    }

    /// Whether this is the last chance for a save that would free a fair amount.
    pub fn calls_for_save(&self) -> bool {
        let freed = self.history.saturating_sub(self.next_snapshot);
        self.slack() == 0
            && self.for_snapshot > self.next_snapshot
            && freed > REMOVE_RESERVE.max(self.next_snapshot / 16)
    }

    /// What can be appended before either of those answers could change.
    pub fn allowance(&self) -> u64 {
        // A byte of journal may add several to the snapshot.
        let for_save = if self.slack() > 0 { self.slack() / 8 } else { TIGHT_ALLOWANCE };
        for_save.min(self.free.saturating_sub(PUT_RESERVE)).min(MAX_ALLOWANCE)
    }

    /// What a save could spare once the incoming bytes are in the journal and the cache.
    fn slack(&self) -> u64 {
        self.for_snapshot.saturating_sub(self.next_snapshot + 2 * self.incoming + PUT_RESERVE)
    }
}
