//! The earliest expiry of each stripe, and of them all.

use std::sync::OnceLock;
use std::sync::atomic::Ordering::SeqCst;

use super::min_tree::MinTree;
use super::reaper::Alarm;
use crate::cache::clock::Moment;
use crate::cache::common::Expiry;
use crate::cache::common::sync::{AtomicU64, Mutex};
use crate::cache::policy::Stripe;
use crate::cache::stripe::Slot;

/// Lower bounds on the earliest expiry. With them, an evictor needs one atomic load to learn that
/// nothing has expired, and reads no clock if no entry has an expiry.
pub(super) struct Deadlines {
    /// A copy of each stripe's `expiry_bound`. No other lock is taken under this one.
    by_stripe: Mutex<MinTree>,
    overall: AtomicU64,
    /// Set when an entry first gets an expiry, unless the clock is manual.
    pub alarm: OnceLock<Alarm>,
}

impl Deadlines {
    pub fn new() -> Self {
        let overall = AtomicU64::new(Moment::NEVER.0);
        Self { by_stripe: Mutex::default(), overall, alarm: OnceLock::new() }
    }

    /// Nothing expires before this.
    #[inline]
    pub fn earliest(&self) -> Moment {
        Moment(self.overall.load(SeqCst))
    }

    /// The stripe with the earliest bound, and that bound, if it is no later than `now`.
    pub fn due_stripe(&self, now: Moment) -> Option<(usize, Moment)> {
        let (earliest, stripe) = self.by_stripe.lock().least()?;
        (Moment(earliest) <= now).then_some((stripe, Moment(earliest)))
    }

    /// Returns the expiry that the entry had.
    #[inline(always)]
    pub fn set<K, V>(&self, stripe: &mut Stripe<K, V>, slot: Slot, expiry: Expiry) -> Expiry {
        let previous = stripe.entries.set_expiry(slot, expiry);
        if expiry != Expiry::NEVER && expiry.moment() < stripe.expiry_bound {
            self.refresh(stripe);
        }
        previous
    }

    /// Makes a stripe's bound exact.
    #[inline(never)]
    pub fn refresh<K, V>(&self, stripe: &mut Stripe<K, V>) {
        let bound = stripe.entries.first_to_expire().map_or(Moment::NEVER, |(moment, _)| moment);
        if std::mem::replace(&mut stripe.expiry_bound, bound) == bound {
            return;
        }
        let mut by_stripe = self.by_stripe.lock();
        by_stripe.set(stripe.index(), bound.0);
        let earliest = by_stripe.least().map_or(Moment::NEVER.0, |(earliest, _)| earliest);
        let is_earlier = earliest < self.overall.swap(earliest, SeqCst);
        drop(by_stripe);
        if is_earlier {
            self.set_alarm();
        }
    }

    pub fn set_alarm(&self) {
        if let Some(alarm) = self.alarm.get() {
            alarm.ring_by(self.earliest());
        }
    }
}
