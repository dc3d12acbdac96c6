//! Changing deadlines, and reclaiming the entries that have passed theirs.

use std::borrow::Borrow;
use std::thread;
use std::time::Duration;

use super::evict::STEP;
use super::state::Engine;
use crate::cache::clock::Moment;
use crate::cache::common::sync::unlock_fair;
use crate::cache::common::{KeyHash, STRIPES};
use crate::cache::removal_cause::RemovalCause;

const REAPER_PERIOD: Duration = Duration::from_millis(100);

pub(crate) fn reclaim_expired<K, V>(engine: &Engine<K, V>) -> usize {
    let now = engine.clock.now();
    let mut reclaimed = 0;
    for index in 0..STRIPES {
        while engine.deadlines.of(index) <= now {
            let mut removals = engine.removals();
            let mut stripe = engine.lock(index);
            while removals.len() < STEP
                && let Some(slot) = engine.deadlines.first_due(&stripe, now)
            {
                let cause = RemovalCause::Expired;
                engine.usage.release(engine.discard(&mut stripe, slot, cause, &mut removals));
            }
            reclaimed += removals.len();
            stripe.compact_if_sparse();
            unlock_fair(stripe);
        }
    }
    reclaimed
}

/// Starts, at the first TTL, the thread that reclaims untouched entries. It ends with the cache.
pub(super) fn start_reaper<K, V>(engine: &Engine<K, V>)
where
    K: Send + Sync + 'static,
    V: Send + Sync + 'static,
{
    if engine.clock.is_manual() {
        return;
    }
    engine.reaper_started.get_or_init(|| {
        let this = engine.this.clone();
        let reap = move || {
            while let Some(engine) = this.upgrade() {
                reclaim_expired(&engine);
                drop(engine);
                thread::sleep(REAPER_PERIOD);
            }
        };
        // Without threads, expired entries still go when touched or when room is needed.
        let _ = thread::Builder::new().name("warmcache-expiry".into()).spawn(reap);
    });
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
        start_reaper(engine);
    }
    let mut removals = engine.removals();
    let mut stripe = engine.lock(hash.stripe());
    let Some(slot) = engine.find_or_expire(&mut stripe, hash, key, &mut removals) else {
        return false;
    };
    engine.deadlines.set(&mut stripe, slot, deadline);
    stripe.claims.revoke(hash.tag());
    engine.revision.note_change();
    true
}
