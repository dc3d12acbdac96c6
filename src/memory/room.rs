//! What the memory limit leaves for the entries.

/// The process, as the server measures it.
pub(crate) trait Process: Send + Sync {
    fn usage(&self) -> Usage;
    /// Returns all free memory to the system.
    fn trim(&self);
}

/// All in bytes.
#[derive(Clone, Copy)]
pub(crate) struct Usage {
    /// As the flag or the cgroup gives it.
    pub limit: u64,
    /// What other processes leave of that.
    pub available: u64,
    pub resident: u64,
}

/// The entries may fill what the budgets and a margin leave. They grow only to a *band* below that,
/// and are shed only once they have crossed it, so that small changes in the measurement do neither.
#[derive(Clone, Copy, Debug)]
pub(super) struct Room {
    /// What is left. It takes all that is charged to be resident, so no other holder lowers it.
    pub left: i64,
    /// What the cache may grow by. It takes none of that to be, so no other holder raises it.
    pub spare: u64,
    pub band: i64,
}

impl Room {
    /// The budgets have `reserved` bytes between them, and `charged` are in use.
    pub fn new(Usage { available, resident, .. }: Usage, reserved: u64, charged: u64) -> Self {
        // For what the kernel counts besides, such as page tables.
        let (margin, band) = ((2 << 20) + available / 64, (available / 48).max(512 << 10) as i64);
        let unused = available as i64 - (margin + reserved + resident) as i64;
        Self {
            left: unused + charged.min(reserved) as i64,
            spare: (unused - band).max(0) as u64,
            band,
        }
    }

    /// What the cache may still grow by, whatever the other holders have.
    pub fn growth(self) -> u64 {
        (self.left - self.band).max(0) as u64
    }

    /// What writes may allocate before the next measurement. An entry can take twice its weight, and
    /// the margin can spare half a band for a moment.
    pub fn credit(self) -> Option<u64> {
        (self.left >= -self.band / 4).then_some((self.left + self.band / 2) as u64 / 3)
    }

    /// For when there is no other. Each write then evicts as much as it adds.
    pub fn least_credit(self) -> u64 {
        self.band as u64 / 12
    }
}
