//! [`Budget`]: an amount that is in use, and its limit.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

pub(crate) struct Budget {
    /// As the metrics call it.
    pub name: &'static str,
    limit: AtomicU64,
    used: AtomicU64,
    refusals: AtomicU64,
    sharers: AtomicU64,
}

impl Budget {
    /// Far enough from the end of `u64` for sums of limits.
    pub const UNLIMITED: u64 = 1 << 58;

    pub fn new(name: &'static str, limit: u64) -> Arc<Self> {
        let (used, refusals, sharers) = Default::default();
        Arc::new(Self { name, limit: limit.into(), used, refusals, sharers })
    }

    #[inline]
    pub fn limit(&self) -> u64 {
        self.limit.load(Relaxed)
    }

    /// The limit for each of those that have joined, so that none can take it all from the others.
    #[inline]
    pub fn share(&self) -> u64 {
        self.limit() / self.sharers.load(Relaxed).max(1)
    }

    pub fn join(self: &Arc<Self>) -> Sharer {
        self.sharers.fetch_add(1, Relaxed);
        Sharer(self.clone())
    }

    /// What is charged already stays.
    pub fn set_limit(&self, limit: u64) {
        self.limit.store(limit, Relaxed);
    }

    #[inline]
    pub fn used(&self) -> u64 {
        self.used.load(Relaxed)
    }

    pub fn refusals(&self) -> u64 {
        self.refusals.load(Relaxed)
    }

    pub fn note_refusal(&self) {
        self.refusals.fetch_add(1, Relaxed);
    }

    /// For what cannot be refused. It may pass the limit.
    #[inline]
    pub fn charge(self: &Arc<Self>, amount: u64) -> Charge {
        self.exchange(0, amount);
        Charge { budget: self.clone(), amount }
    }

    /// `None` if more than `limit` would then be in use.
    #[inline]
    pub fn charge_within(self: &Arc<Self>, amount: u64, limit: u64) -> Option<Charge> {
        self.add_within(amount, limit).then(|| Charge { budget: self.clone(), amount })
    }

    /// For a holder that keeps its own count, and gives it back with [`Self::exchange`].
    #[inline]
    pub fn add_within(&self, amount: u64, limit: u64) -> bool {
        let add = |used: u64| used.checked_add(amount).filter(|&total| total <= limit);
        self.used.fetch_update(Relaxed, Relaxed, add).is_ok()
    }

    /// A holder that had `old` now has `new`, whatever the limit.
    #[inline]
    pub fn exchange(&self, old: u64, new: u64) {
        if old != new {
            self.used.fetch_add(new.wrapping_sub(old), Relaxed);
        }
    }
}

/// It has a share of a budget until it is dropped.
pub(crate) struct Sharer(Arc<Budget>);

impl Drop for Sharer {
    fn drop(&mut self) {
        self.0.sharers.fetch_sub(1, Relaxed);
    }
}

/// A part of a budget, which is given back when this is dropped.
pub(crate) struct Charge {
    budget: Arc<Budget>,
    amount: u64,
}

impl Charge {
    pub fn amount(&self) -> u64 {
        self.amount
    }

    /// Whatever the limit.
    #[inline]
    pub fn resize(&mut self, amount: u64) {
        self.budget.exchange(std::mem::replace(&mut self.amount, amount), amount);
    }

    /// False, with nothing changed, if it would grow past the limit.
    #[inline]
    pub fn try_resize(&mut self, amount: u64) -> bool {
        if amount <= self.amount {
            self.resize(amount);
        } else if self.budget.add_within(amount - self.amount, self.budget.limit()) {
            self.amount = amount;
        }
        self.amount == amount
    }
}

impl Drop for Charge {
    #[inline]
    fn drop(&mut self) {
        self.resize(0);
    }
}
