//! [`Live`]: the dataset that is being served, and the way in for operations that need no journal.

use std::sync::Arc;

use arc_swap::{ArcSwap, Guard};
use smallvec::SmallVec;

use super::dataset::Dataset;
use super::execute::{run, run_owned};
use super::factory::Factory;
use super::gate::Gate;
use super::incoming::Incoming;
use super::logging::Logger;
use super::ops::{Executed, KeyFilter, Op, Outcome, Outcomes};
use crate::cache::RemovalCause;

pub(crate) struct Live {
    /// Read by every request, and replaced by a restore.
    dataset: ArcSwap<Dataset>,
    pub gate: Gate,
    pub factory: Factory,
    pub incoming: Incoming,
}

impl Live {
    pub fn new(factory: Factory, dataset: Dataset) -> Self {
        Self {
            dataset: ArcSwap::from_pointee(dataset),
            gate: Gate::default(),
            factory,
            incoming: Incoming::default(),
        }
    }

    /// It stays readable after a restore has replaced it.
    pub fn dataset(&self) -> Arc<Dataset> {
        self.dataset.load_full()
    }

    /// The same, for a short use. It writes to no memory that other threads share.
    #[inline]
    pub fn borrow_dataset(&self) -> Guard<Arc<Dataset>> {
        self.dataset.load()
    }

    /// Runs `ops` in order, and leaves the rest there once the entries that were found come to
    /// `found_bytes`.
    #[inline]
    pub fn run(&self, ops: &mut Vec<Op>, found_bytes: Option<usize>) -> Executed {
        let _entered = self.gate.enter()?;
        self.factory.let_in(ops)?;
        if self.factory.log.as_ref().is_some_and(|log| log.is_on()) {
            return Ok(self.run_logged(ops, found_bytes));
        }
        let (dataset, mut outcomes) = (self.dataset.load(), Vec::with_capacity(ops.len()));
        self.prepare(&dataset, ops);
        let (mut rest, mut found) = (dataset.with_hashes(std::mem::take(ops)), 0);
        let mut tally = dataset.traffic.tally();
        while found < found_bytes.unwrap_or(usize::MAX)
            && let Some((op, hash)) = rest.next()
        {
            tally.note(op.key(), op.is_write(), || dataset.would_hit(&op));
            let outcome = run_owned(&dataset, op, hash);
            found += outcome.as_ref().map_or(0, Outcome::found_len);
            outcomes.push(outcome);
        }
        ops.extend(rest.map(|(op, _)| op));
        Ok(outcomes)
    }

    /// Groups that only read run side by side, and take the log's lock afterwards.
    #[inline(never)]
    fn run_logged(&self, ops: &mut Vec<Op>, found_bytes: Option<usize>) -> Outcomes {
        let (dataset, mut outcomes) = (self.dataset.load(), Vec::with_capacity(ops.len()));
        self.prepare(&dataset, ops);
        let (mut rest, mut found) = (dataset.with_hashes(&ops[..]), 0);
        let is_ordered = ops.iter().any(Logger::must_order);
        let mut logger = is_ordered.then(|| self.logger(&dataset)).flatten();
        let (mut tally, mut hashes) = (dataset.traffic.tally(), SmallVec::<[_; 64]>::new());
        while found < found_bytes.unwrap_or(usize::MAX)
            && let Some((op, hash)) = rest.next()
        {
            tally.note(op.key(), op.is_write(), || dataset.would_hit(op));
            let run = || Some(run(&dataset, op, hash));
            let outcome = match &mut logger {
                Some(logger) => logger.run(op, hash, run),
                None => run().inspect(|_| hashes.push(hash)),
            };
            found += outcome.iter().flatten().map(Outcome::found_len).sum::<usize>();
            outcomes.extend(outcome);
        }
        drop((rest, logger));
        if let Some(mut logger) = (!is_ordered).then(|| self.logger(&dataset)).flatten() {
            for ((op, hash), outcome) in ops.iter().zip(hashes).zip(&mut outcomes) {
                outcome.iter_mut().for_each(|outcome| logger.log_read(op, hash, outcome));
            }
        }
        ops.drain(..outcomes.len());
        outcomes
    }

    /// `None` unless a standby follows this node.
    #[inline]
    pub fn logger<'a>(&'a self, dataset: &'a Dataset) -> Option<Logger<'a>> {
        self.factory.append_to_log().map(|log| Logger::new(log, dataset))
    }

    /// For operations that are about to be decided or run. No freeze may come between this and them.
    #[inline]
    pub fn prepare(&self, dataset: &Dataset, ops: &[Op]) {
        self.factory.changed_keys.note_all(ops);
        dataset.clears.apply_to_keys(&dataset.cache, ops.iter().map(Op::key));
    }

    /// Frees the entries of a store that is closed. Watchers are not told.
    pub fn discard(&self) {
        if let Ok(empty) = self.factory.empty() {
            self.dataset.swap(Arc::new(empty)).free();
        }
    }

    /// Serves `new` from now on. `lock` is the journal's: it is dropped right after the swap, before
    /// the slow work of ending the old dataset.
    pub fn replace(&self, new: Dataset, lock: impl Sized) {
        let old = self.dataset.swap(Arc::new(new));
        drop(lock);
        old.leases.void_where(|_| true);
        // Not a real clear: a request that still holds the old cache would see it empty.
        let watchers = &self.factory.watchers;
        if watchers.count() > 0 {
            let listing = old.list(old.own_room(), &KeyFilter::default());
            listing.for_each(|listed| watchers.publish(&listed.data, RemovalCause::Cleared));
        }
        old.free();
    }
}
