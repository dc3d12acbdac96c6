//! Changing the limits live.

use super::evict::{STEP, make_room};
use super::state::Engine;
use crate::cache::common::{Amount, LimitChange, Limits};
use crate::cache::error::Error;

pub(crate) fn resize<K, V>(engine: &Engine<K, V>, change: LimitChange) -> Result<usize, Error> {
    change.check()?;
    set_target_limits(engine, change);
    Ok(shrink_to_target(engine))
}

/// `change` must have been checked.
pub(crate) fn set_target_limits<K, V>(engine: &Engine<K, V>, change: LimitChange) {
    let mut eviction = engine.eviction.lock();
    eviction.limits = eviction.limits.changed(change);
    let shown = engine.limits();
    engine.published.set(Limits {
        max_capacity: shown.max_capacity.max(eviction.limits.max_capacity),
        max_weight: shown.max_weight.max(eviction.limits.max_weight),
    });
}

pub(crate) fn weight_ceiling<K, V>(engine: &Engine<K, V>) -> u64 {
    engine.eviction.lock().weight_ceiling
}

pub(crate) fn set_weight_ceiling<K, V>(engine: &Engine<K, V>, ceiling: u64) {
    engine.eviction.lock().weight_ceiling = ceiling.max(1);
}

/// Evicts, a step at a time, until the cache fits. Returns how many entries this call removed.
pub(crate) fn shrink_to_target<K, V>(engine: &Engine<K, V>) -> usize {
    let mut removed = 0;
    loop {
        let mut removals = engine.removals();
        let mut eviction = engine.eviction.lock();
        // Read anew at each step: a later resize overrides this one.
        let goal = eviction.goal();
        let fits =
            make_room(engine, &mut eviction, None, &mut removals, Amount::default(), goal, STEP);
        removed += removals.len();
        if fits {
            engine.published.set(eviction.limits);
            break;
        }
        eviction.hand_over();
    }
    removed
}
