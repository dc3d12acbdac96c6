//! Deciding a group of operations before any of it is applied, to know what to journal.
//!
//! Only the journal's holder adds keys, so one that is absent stays absent. But one that is present
//! may expire, or be evicted by an earlier put or by a shrink. Likewise a lease that has ended stays
//! ended, but one that stands may end. A decision that expects either to last is a *guess*.

use std::collections::{HashMap, HashSet};

use crate::cache::{ClockReading, Limits};
use crate::persist::journal::{Batch, Change};
use crate::store::data::{
    Dataset, Decision, Effect, Entry, Op, effect_of, ends_lease, is_met, needs_current,
};

/// A TTL change is journalled with its value, so a few bytes of requests can stand for gigabytes. A
/// plan takes no more of them once it is this large.
const BATCH_BYTES: usize = 8 << 20;
/// Likewise for increments, which are journalled with their tags, and keep a copy of those meanwhile.
const INCREMENT_BYTES: usize = 512 << 10;

pub(crate) struct Plan {
    /// For the operations in order, perhaps not all of them.
    pub steps: Vec<Step>,
    pub batch: Batch,
}

pub(crate) struct Step {
    /// `None` for an operation that is not journalled, and just runs.
    pub decision: Option<Decision>,
    /// Where in the batch its changes begin. For a guess, the journal can be cut there.
    pub starts_at: usize,
}

/// Stops before the guess that would be one more than `max_guesses`. A guess in the first place is
/// not counted, since no put comes before it that could evict its key.
pub(crate) fn plan(dataset: &Dataset, ops: &[Op], mut max_guesses: usize) -> Plan {
    let now = dataset.clock().reading();
    let mut planner = Planner {
        dataset,
        limits: dataset.target_limits(),
        now,
        batch: Batch::new(now.wall),
        pending: ops.iter().any(needs_current).then(HashMap::new),
        voided: ops.iter().any(|op| op.required_lease().is_some()).then(HashSet::new),
    };
    let (mut steps, mut has_invalidated) = (Vec::new(), false);
    for op in ops {
        // What an invalidation removes is known only once it has been applied.
        if has_invalidated && needs_current(op)
            || planner.batch.len() >= BATCH_BYTES && matches!(op, Op::SetTtl { .. })
            || planner.batch.len() >= INCREMENT_BYTES && matches!(op, Op::Increment { .. })
        {
            break;
        }
        has_invalidated |= matches!(op, Op::Invalidate { .. });
        let current = needs_current(op).then(|| planner.current(op.key())).flatten();
        let decision = op.is_write().then(|| planner.decide(op, current.as_ref()));
        let is_guess = decision.as_ref().is_some_and(|it| it.expects_key || it.expects_lease);
        if is_guess && !steps.is_empty() {
            let Some(left) = max_guesses.checked_sub(1) else { break };
            max_guesses = left;
        }
        let starts_at = if is_guess { planner.batch.split() } else { planner.batch.len() };
        match &decision {
            Some(decision) => planner.record(op, decision, current),
            None => planner.note_extension(op),
        }
        steps.push(Step { decision, starts_at });
    }
    Plan { steps, batch: planner.batch }
}

struct Planner<'a> {
    dataset: &'a Dataset,
    limits: Limits,
    now: ClockReading,
    batch: Batch,
    /// What the group's earlier operations will have done. Kept only if a later one may ask.
    pending: Option<HashMap<&'a str, Option<Entry>>>,
    /// The keys whose leases they will have ended. A stale fill must not reach the journal even for
    /// a moment, since a crash before the cut would put it over the newer write.
    voided: Option<HashSet<&'a str>>,
}

impl<'a> Planner<'a> {
    fn current(&self, key: &str) -> Option<Entry> {
        match self.pending.as_ref().and_then(|pending| pending.get(key)) {
            Some(pending) => pending.clone(),
            None => self.dataset.peek(key),
        }
    }

    fn decide(&self, op: &Op, current: Option<&Entry>) -> Decision {
        let may_have_lease = op.required_lease().is_some()
            && !self.voided.as_ref().is_some_and(|voided| voided.contains(op.key()));
        let standing = may_have_lease.then(|| self.dataset.standing_lease(op)).flatten();
        let is_met = is_met(op, current.map(|it| &it.record), standing);
        let mut effect = match current {
            _ if is_met => effect_of(&self.dataset.cache, op, current),
            Some(_) => Ok(Effect::Nothing),
            // Evictions are not journalled, so a replay could bring this key back. That must not
            // happen once a writer has been told that it is absent.
            None => Ok(Effect::Remove),
        };
        // The cache would refuse it too, but only once it was in the journal.
        if let Ok(Effect::Put(new) | Effect::Update(new) | Effect::Count(new)) = &effect
            && let Err(error) = self.limits.check_fits(new.record.weight())
        {
            effect = Err(error.into());
        }
        // A key that is to be removed is gone either way.
        let expects_key = current.is_some() && !matches!(effect, Ok(Effect::Remove));
        Decision { effect, expects_key, expects_lease: is_met && standing.is_some() }
    }

    fn record(&mut self, op: &'a Op, decision: &Decision, current: Option<Entry>) {
        let (key, Ok(effect)) = (op.key(), &decision.effect) else { return };
        match (effect, current) {
            (Effect::Put(new) | Effect::Update(new) | Effect::Count(new), _) => {
                self.batch.push(&new.record.put_change(new.deadline, false, self.now));
                self.expect(key, Some(new));
            }
            (&Effect::Retime(deadline), Some(Entry { record, .. })) => {
                self.batch.push(&record.put_change(deadline, true, self.now));
                self.expect(key, Some(&Entry { record, deadline }));
            }
            (Effect::Remove | Effect::Retime(_), _) => {
                self.batch.push(&Change::Remove { key });
                self.expect(key, None);
            }
            (Effect::Invalidate, _) if let Some(change) = op.invalidation() => {
                self.batch.push(&change)
            }
            (Effect::Nothing | Effect::Invalidate, _) => {}
        }
        if let Some(voided) = &mut self.voided
            && ends_lease(op, op.required_lease().filter(|_| decision.expects_lease))
        {
            voided.insert(key);
        }
    }

    /// So that a later write which keeps the deadline journals the new one.
    fn note_extension(&mut self, op: &'a Op) {
        if let Op::Get { key, options: Some(options) } = op
            && self.pending.is_some()
            && let Some(entry) = self.current(key)
            && let Some(deadline) = options.extension(entry.deadline, self.dataset.clock())
        {
            self.expect(key, Some(&Entry { deadline, ..entry }));
        }
    }

    fn expect(&mut self, key: &'a str, entry: Option<&Entry>) {
        if let Some(pending) = &mut self.pending {
            pending.insert(key, entry.cloned());
        }
    }
}
