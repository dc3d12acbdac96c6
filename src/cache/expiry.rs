//! Deadlines across stripes, and reclaiming the entries that have passed theirs.

use std::borrow::Borrow;
use std::hash::{BuildHasher, Hash};
use std::sync::atomic::Ordering::SeqCst;
use std::thread;
use std::time::Duration;

use super::clock::{Clock, Moment};
use super::common::sync::{AtomicU64, unlock_fair};
use super::common::{KeyHash, STRIPES};
use super::evict::STEP;
use super::policy::Stripe;
use super::removal::RemovalCause;
use super::stripe::Slot;
use super::{Cache, Engine};

const REAPER_PERIOD: Duration = Duration::from_millis(100);

/// Lower bounds on the earliest deadline, so that an evictor learns with one load that nothing has
/// expired, and reads no clock if nothing can.
pub(super) struct Deadlines {
    /// Each is written under its stripe's lock.
    by_stripe: [AtomicU64; STRIPES],
    /// Anyone may lower it; only the eviction lock's holder raises it.
    overall: AtomicU64,
}

impl Deadlines {
    pub fn new() -> Self {
        let never = || AtomicU64::new(Moment::NEVER.0);
        Self { by_stripe: std::array::from_fn(|_| never()), overall: never() }
    }

    fn of(&self, stripe: usize) -> Moment {
        Moment(self.by_stripe[stripe].load(SeqCst))
    }

    #[inline]
    fn lower(&self, stripe: usize, deadline: Moment) {
        if deadline != Moment::NEVER && deadline < self.of(stripe) {
            self.by_stripe[stripe].store(deadline.0, SeqCst);
            self.overall.fetch_min(deadline.0, SeqCst);
        }
    }

    /// The stripe with the earliest bound, and that bound, if it has passed. Needs the eviction lock.
    #[inline]
    pub fn due_stripe(&self, clock: &Clock) -> Option<(usize, Moment)> {
        if !clock.has_passed(Moment(self.overall.load(SeqCst))) {
            return None;
        }
        // Raised before the scan, so that a deadline set during the scan is not lost.
        self.overall.store(Moment::NEVER.0, SeqCst);
        let (earliest, stripe) = (0..STRIPES).map(|stripe| (self.of(stripe), stripe)).min()?;
        self.overall.fetch_min(earliest.0, SeqCst);
        clock.has_passed(earliest).then_some((stripe, earliest))
    }
}

impl<K, V> Engine<K, V> {
    /// Returns the deadline that the entry had.
    #[inline]
    pub(super) fn set_deadline(
        &self,
        stripe: &mut Stripe<K, V>,
        slot: Slot,
        deadline: Moment,
    ) -> Moment {
        self.deadlines.lower(stripe.index, deadline);
        stripe.entries.set_deadline(slot, deadline)
    }

    /// An entry of this stripe that has expired by `now`. Also tightens the stripe's bound.
    pub(super) fn first_due(&self, stripe: &Stripe<K, V>, now: Moment) -> Option<Slot> {
        let earliest = stripe.entries.earliest_deadline();
        let deadline = earliest.map_or(Moment::NEVER, |(deadline, _)| deadline);
        self.deadlines.by_stripe[stripe.index].store(deadline.0, SeqCst);
        earliest.filter(|_| deadline <= now).map(|(_, slot)| slot)
    }

    fn reclaim_expired(&self) -> usize {
        let now = self.clock.now();
        let mut reclaimed = 0;
        for index in 0..STRIPES {
            while self.deadlines.of(index) <= now {
                let mut removals = self.removals();
                let mut stripe = self.lock(index);
                while removals.len() < STEP
                    && let Some(slot) = self.first_due(&stripe, now)
                {
                    let cause = RemovalCause::Expired;
                    self.usage.release(self.discard(&mut stripe, slot, cause, &mut removals));
                }
                reclaimed += removals.len();
                stripe.compact_if_sparse();
                unlock_fair(stripe);
            }
        }
        reclaimed
    }
}

impl<K, V> Engine<K, V>
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    /// Starts, at the first TTL, the thread that reclaims untouched entries. It ends with the cache.
    pub(super) fn start_reaper(&self) {
        if self.clock.is_manual() {
            return;
        }
        self.reaper_started.get_or_init(|| {
            let this = self.this.clone();
            let reap = move || {
                while let Some(engine) = this.upgrade() {
                    engine.reclaim_expired();
                    drop(engine);
                    thread::sleep(REAPER_PERIOD);
                }
            };
            // Without threads, expired entries still go when touched or when room is needed.
            let _ = thread::Builder::new().name("warmcache-expiry".into()).spawn(reap);
        });
    }

    /// Returns whether the key was there.
    pub(crate) fn change_deadline<Q>(&self, hash: KeyHash, key: &Q, deadline: Moment) -> bool
    where
        K: Borrow<Q>,
        Q: Eq + ?Sized,
    {
        if deadline != Moment::NEVER {
            self.start_reaper();
        }
        let mut removals = self.removals();
        let mut stripe = self.lock(hash.stripe());
        let Some(slot) = self.find_or_expire(&mut stripe, hash, key, &mut removals) else {
            return false;
        };
        self.set_deadline(&mut stripe, slot, deadline);
        stripe.claims.revoke(hash.tag());
        self.revision.note_change();
        true
    }
}

impl<K, V, S> Cache<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    V: Clone + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Makes a key expire `ttl` from now, or never for `None`, without promoting it. Returns whether
    /// the key was there.
    pub fn set_ttl<Q>(&self, key: &Q, ttl: Option<Duration>) -> bool
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.engine.change_deadline(self.hash(key), key, self.engine.clock.deadline(ttl))
    }

    /// The time that a key has left to live: `None` if it is absent or never expires.
    pub fn ttl<Q>(&self, key: &Q) -> Option<Duration>
    where
        K: Borrow<Q>,
        Q: Hash + Eq + ?Sized,
    {
        self.engine.clock.remaining(self.engine.peek(self.hash(key), key, |item| item.deadline)?)
    }

    /// Removes every expired entry now, and returns how many there were.
    ///
    /// A background thread does this ten times a second once any entry has a TTL, so only a cache
    /// on a [manual clock](Clock::manual) needs the call.
    pub fn reclaim_expired(&self) -> usize {
        self.engine.reclaim_expired()
    }
}
