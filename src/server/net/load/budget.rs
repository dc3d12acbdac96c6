//! A count with a limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use tonic::Status;

pub(crate) struct Budget {
    /// As in its flag, after `--max-`.
    pub name: &'static str,
    pub limit: u64,
    used: AtomicU64,
    refusals: AtomicU64,
}

impl Budget {
    pub fn new(name: &'static str, limit: u64) -> Arc<Self> {
        Arc::new(Self { name, limit, used: AtomicU64::new(0), refusals: AtomicU64::new(0) })
    }

    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    #[inline]
    pub fn take(self: &Arc<Self>) -> Result<Permit, Status> {
        if self.try_add_within(1, self.limit) {
            Ok(Permit(self.clone()))
        } else {
            Err(self.refusal(1))
        }
    }

    #[inline]
    pub(super) fn try_add_within(&self, amount: u64, limit: u64) -> bool {
        let add = |used: u64| used.checked_add(amount).filter(|&total| total <= limit);
        self.used.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    /// Adds without checking the limit. It wraps, so adding a negated amount subtracts.
    #[inline]
    pub(super) fn add(&self, amount: u64) {
        self.used.fetch_add(amount, Relaxed);
    }

    /// Counts a refusal, and words it.
    pub(super) fn refusal(&self, amount: u64) -> Status {
        self.refusals.fetch_add(1, Relaxed);
        let (name, limit, used) = (self.name, self.limit, self.used());
        Status::resource_exhausted(format!(
            "the server is at its limit: --max-{name} is {limit}, with {used} in use and {amount} \
             more asked for"
        ))
    }
}

/// Gives its place back when dropped.
pub(crate) struct Permit(Arc<Budget>);

impl Drop for Permit {
    fn drop(&mut self) {
        self.0.used.fetch_sub(1, Relaxed);
    }
}
