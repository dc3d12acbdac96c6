//! Leases: the right of one caller to fill a key. They live only in memory, beside the cache.
//!
//! The table's locks are also the locks of its keys. Whatever writes a key, or decides on its lease,
//! holds that lock throughout. So a fill's check and its put are one step, and so are an increment's
//! read and its write. Under the lock a key can still leave the cache, but it cannot come or change.
//! An invalidation of tags takes all the locks for an instant.

use std::collections::{BTreeMap, HashMap};
use std::hash::{BuildHasher, RandomState};
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::Duration;

use parking_lot::{Mutex, MutexGuard};
use tokio::sync::watch;

use super::recent_tags::{RECENT_TAG_COST, RecentTags};
use super::record::Record;
use crate::budget::{Budget, Charge, Sharer};
use crate::cache::{Clock, KeyHash, Moment};
use crate::persist::tags::Tags;

const SHARDS: usize = 64;
/// The bounds over all shards. Beyond either, or the budget, the oldest that stands is dropped, so
/// that abandoned leases can never keep the cache from being filled.
pub(crate) const MAX_LEASES: usize = 65_536;
pub(crate) const MAX_KEY_BYTES: usize = 16 << 20;
/// What a lease takes beside its key's bytes.
const LEASE_COST: usize = 192;
/// Beyond this, or a quarter of the budget, the oldest leases can no longer store tags.
pub(crate) const MAX_RECENT_TAGS: usize = 65_536;

/// Never zero.
pub(crate) type LeaseToken = u64;

#[derive(Debug)]
pub(crate) enum LeaseAnswer {
    Granted(LeaseToken),
    /// Another caller holds it.
    Loading(Box<LeaseEnd>),
}

/// For waiting until a lease no longer stands.
#[derive(Debug)]
pub(crate) struct LeaseEnd {
    left: Duration,
    dropped: watch::Receiver<()>,
}

impl LeaseEnd {
    /// If the lease is renewed meanwhile, this returns before it has ended.
    pub async fn wait(mut self) {
        let _ = tokio::time::timeout(self.left, self.dropped.changed()).await;
    }
}

pub(crate) struct LeaseStats {
    /// Including those that have run out since the last sweep.
    pub held: usize,
    pub key_bytes: usize,
    /// Ended early, to stay within the bounds.
    pub dropped: u64,
}

pub(crate) struct Leases {
    shards: Box<[Padded; SHARDS]>,
    next_token: AtomicU64,
    recent_tags: Mutex<(RecentTags, Charge)>,
    dropped: AtomicU64,
    budget: Arc<Budget>,
    /// From the first lease until a sweep finds none.
    sharer: Mutex<Option<Sharer>>,
    clock: Clock,
}

#[repr(align(64))]
#[derive(Default)]
struct Padded(Mutex<Shard>);

#[derive(Default)]
struct Shard {
    tokens: HashMap<Record, LeaseToken>,
    /// Tokens count up, so the first is the oldest.
    by_token: BTreeMap<LeaseToken, Lease>,
    key_bytes: usize,
}

struct Lease {
    key: Record,
    ends_at: Moment,
    /// Nothing is sent on it. Dropping it wakes the waiters.
    waiters: Option<watch::Sender<()>>,
    _charge: Charge,
}

/// The lock of one key.
pub(crate) struct KeyLock<'a> {
    leases: &'a Leases,
    shard: MutexGuard<'a, Shard>,
    /// The key's lease, if one stood when it was locked.
    standing: Option<LeaseToken>,
}

impl Leases {
    pub fn new(clock: Clock, budget: Arc<Budget>) -> Self {
        // A random start keeps the tokens of other processes, and from before a restore, from
        // matching. It leaves room to count up within 63 bits, for languages with no unsigned type.
        let first_token = (RandomState::new().hash_one(()) >> 2) + 1;
        let shards = Box::new(std::array::from_fn(|_| Padded::default()));
        let recent_tags = Mutex::new((RecentTags::default(), budget.charge(0)));
        Self {
            shards,
            next_token: first_token.into(),
            recent_tags,
            dropped: 0.into(),
            budget,
            sharer: None.into(),
            clock,
        }
    }

    #[inline]
    pub fn lock(&self, key: &str, hash: KeyHash) -> KeyLock<'_> {
        let mut shard = self.shards[hash.bits() as usize % SHARDS].0.lock();
        let standing = if shard.tokens.is_empty() { None } else { shard.find(key, &self.clock) };
        KeyLock { leases: self, shard, standing }
    }

    pub fn void_where(&self, matches: impl Fn(&str) -> bool) {
        self.end_where(|lease| matches(lease.key.key()));
    }

    pub fn sweep(&self) {
        let now = self.clock.now();
        self.end_where(|lease| lease.ends_at <= now);
        let mut oldest = self.next_token.load(Relaxed);
        for mut shard in self.shards.iter().map(|shard| shard.0.lock()) {
            // Its share of the budget shrinks when another cache gets leases.
            self.dropped.fetch_add(shard.drop_excess(&self.budget), Relaxed);
            oldest = shard.by_token.keys().copied().take(1).fold(oldest, u64::min);
        }
        self.note_tags(Tags::default(), oldest);
        let mut sharer = self.sharer.lock();
        sharer.take_if(|_| oldest == self.next_token.load(Relaxed));
    }

    #[cfg(test)]
    pub fn budget(&self) -> &Budget {
        &self.budget
    }

    /// Runs `invalidate` while no key is locked, and outdates the loads that have begun.
    pub fn invalidate(&self, tags: Tags<'_>, invalidate: impl FnOnce()) {
        let shards = self.shards.each_ref().map(|shard| shard.0.lock());
        if shards.iter().any(|shard| !shard.tokens.is_empty()) {
            self.note_tags(tags, 0);
        }
        invalidate();
    }

    fn note_tags(&self, tags: Tags<'_>, oldest_token: LeaseToken) {
        let (recent, charge) = &mut *self.recent_tags.lock();
        recent.add(tags, self.next_token.load(Relaxed));
        let fitting = self.budget.share() / 4 / RECENT_TAG_COST as u64;
        recent.trim(fitting.min(MAX_RECENT_TAGS as u64) as usize, oldest_token);
        charge.resize((recent.len() * RECENT_TAG_COST) as u64);
    }

    /// Whether any of `tags` may have been invalidated since the lease was granted.
    pub fn is_outdated(&self, token: LeaseToken, tags: Tags<'_>) -> bool {
        !tags.is_empty() && self.recent_tags.lock().0.outdate(token, tags)
    }

    fn end_where(&self, matches: impl Fn(&Lease) -> bool) {
        for shard in self.shards.iter() {
            let mut shard = shard.0.lock();
            shard.end_where(&matches);
            if shard.tokens.is_empty() {
                shard.tokens.shrink_to_fit();
            }
        }
    }

    pub fn stats(&self) -> LeaseStats {
        let mut stats = LeaseStats { held: 0, key_bytes: 0, dropped: self.dropped.load(Relaxed) };
        for shard in self.shards.iter().map(|shard| shard.0.lock()) {
            stats.held += shard.tokens.len();
            stats.key_bytes += shard.key_bytes;
        }
        stats
    }
}

impl Shard {
    /// Ends the key's lease if its time is up.
    fn find(&mut self, key: &str, clock: &Clock) -> Option<LeaseToken> {
        let token = *self.tokens.get(key)?;
        if clock.has_passed(self.by_token[&token].ends_at) {
            self.end(token);
            return None;
        }
        Some(token)
    }

    fn end(&mut self, token: LeaseToken) {
        if let Some(Lease { key, .. }) = self.by_token.remove(&token) {
            self.tokens.remove(&key);
            self.key_bytes -= key.data_len();
        }
    }

    fn end_where(&mut self, matches: impl Fn(&Lease) -> bool) {
        let ending = self.by_token.iter().filter(|(_, lease)| matches(lease));
        let tokens: Vec<_> = ending.map(|(&token, _)| token).collect();
        tokens.into_iter().for_each(|token| self.end(token));
    }

    /// Ends the oldest until it is within its bounds. Returns how many.
    fn drop_excess(&mut self, budget: &Budget) -> u64 {
        let mut count = 0;
        while self.is_over_bounds(budget)
            && let Some((&oldest, _)) = self.by_token.first_key_value()
        {
            self.end(oldest);
            count += 1;
        }
        count
    }

    /// One lease always fits, or its key could never be filled.
    fn is_over_bounds(&self, budget: &Budget) -> bool {
        let (len, bytes) = (self.tokens.len(), self.key_bytes);
        len > MAX_LEASES / SHARDS
            || bytes > MAX_KEY_BYTES / SHARDS
            || len > 1 && (bytes + len * LEASE_COST) as u64 > budget.share() / SHARDS as u64
    }
}

impl KeyLock<'_> {
    #[inline]
    pub fn standing(&self) -> Option<LeaseToken> {
        self.standing
    }

    #[inline]
    pub fn end_lease(&mut self) {
        if let Some(token) = self.standing.take() {
            self.shard.end(token);
        }
    }

    /// `key` is the one that was locked.
    pub fn request_lease(&mut self, key: &str, time: Duration) -> LeaseAnswer {
        let (shard, Leases { clock, next_token, dropped, budget, sharer, .. }) =
            (&mut *self.shard, self.leases);
        if let Some(lease) = self.standing.and_then(|token| shard.by_token.get_mut(&token)) {
            return LeaseAnswer::Loading(Box::new(LeaseEnd {
                left: clock.remaining(lease.ends_at).unwrap_or_default(),
                dropped: lease.waiters.get_or_insert_default().subscribe(),
            }));
        }
        let (token, now) = (next_token.fetch_add(1, Relaxed), clock.now());
        if shard.tokens.is_empty() {
            sharer.lock().get_or_insert_with(|| budget.join());
        }
        let key = Record::new(key, None).expect("an operation's key has been checked");
        shard.key_bytes += key.data_len();
        shard.tokens.insert(key.clone(), token);
        let _charge = budget.charge((key.data_len() + LEASE_COST) as u64);
        shard
            .by_token
            .insert(token, Lease { key, ends_at: now.after(time), waiters: None, _charge });
        if shard.is_over_bounds(budget) {
            shard.end_where(|lease| lease.ends_at <= now);
        }
        if let count @ 1.. = shard.drop_excess(budget) {
            dropped.fetch_add(count, Relaxed);
        }
        self.standing = Some(token);
        LeaseAnswer::Granted(token)
    }

    /// Makes the lease end `time` from now. Returns whether it stood.
    pub fn set_lease(&mut self, token: LeaseToken, time: Duration) -> bool {
        let stands = self.standing == Some(token);
        if stands && time.is_zero() {
            self.end_lease();
        } else if stands && let Some(lease) = self.shard.by_token.get_mut(&token) {
            let ends_at = self.leases.clock.now().after(time);
            // If it ends sooner, wake its waiters, who would sleep until the old end.
            lease.waiters.take_if(|_| ends_at < lease.ends_at);
            lease.ends_at = ends_at;
        }
        stands
    }
}
