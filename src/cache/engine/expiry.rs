//! Changing deadlines, and reclaiming the entries that have expired.

use std::borrow::Borrow;

use super::evict::STEP;
use super::reaper::{Alarm, Reap};
use super::removals::Removals;
use super::state::Engine;
use crate::cache::clock::Moment;
use crate::cache::common::{Expiry, KeyHash};
use crate::cache::removal_cause::RemovalCause;

pub(crate) fn reclaim_expired<K, V>(engine: &Engine<K, V>) -> usize {
    reclaim_into(engine, &mut engine.removals())
}

pub(super) fn reclaim_into<K, V>(
    engine: &Engine<K, V>,
    removals: &mut Removals<'_, K, V>,
) -> usize {
    let now = engine.clock.now();
    while let Some((index, _)) = engine.deadlines.due_stripe(now) {
        let mut stripe = engine.stripes.lock(index);
        for _ in 0..STEP {
            let Some(slot) = stripe.entries.expired_by(now) else { break };
            engine.usage.release(engine.discard(
                &mut stripe,
                slot,
                RemovalCause::Expired,
                removals,
            ));
        }
        engine.deadlines.refresh(&mut stripe);
        stripe.shrink_if_sparse();
        drop(stripe);
        removals.flush();
    }
    removals.len()
}

impl<K: Send + Sync, V: Send + Sync> Reap for Engine<K, V> {
    fn reap(&self) {
        reclaim_expired(self);
        self.deadlines.set_alarm();
    }
}

/// Registers the cache with the reaper thread, which reclaims expired entries in the background.
#[inline]
pub(super) fn enlist_reaper<K, V>(engine: &Engine<K, V>)
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    if engine.deadlines.alarm.get().is_none()
        && let Some(origin) = engine.clock.origin()
    {
        engine.deadlines.alarm.get_or_init(|| Alarm::new(engine.this.clone(), origin));
        engine.deadlines.set_alarm();
    }
}

/// Returns whether the key was there.
pub(crate) fn set_deadline<K, V, Q>(
    engine: &Engine<K, V>,
    hash: KeyHash,
    key: &Q,
    deadline: Moment,
) -> bool
where
    K: Borrow<Q> + Send + Sync + 'static,
    V: Send + Sync + 'static,
    Q: Eq + ?Sized,
{
    if deadline != Moment::NEVER {
        enlist_reaper(engine);
    }
    let mut removals = engine.removals();
    let mut stripe = engine.stripes.lock_for(hash.tag());
    let Some(slot) = engine.find_or_expire(&mut stripe, hash, key, &mut removals) else {
        return false;
    };
    let expiry = Expiry { deadline, ..stripe.entries.expiry(slot) };
    engine.deadlines.set(&mut stripe, slot, expiry);
    stripe.claims.revoke(hash.tag());
    engine.revision.note_change();
    true
}

/// When a key will expire unless it is used first.
pub(crate) fn expires_at<K, V, Q>(engine: &Engine<K, V>, hash: KeyHash, key: &Q) -> Option<Moment>
where
    K: Borrow<Q>,
    Q: Eq + ?Sized,
{
    let stripe = engine.stripes.lock_for(hash.tag());
    Some(stripe.entries.expiry(engine.find_unexpired(&stripe, hash, key)?).moment())
}
