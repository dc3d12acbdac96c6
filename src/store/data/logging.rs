//! Telling the change log what operations have done.

use super::change_log::{Appender, Logged, with_evictions};
use super::dataset::Dataset;
use super::ops::{Op, Outcome};
use super::record::Record;
use crate::cache::KeyHash;
use crate::persist::journal::Change;
use crate::store::error::StoreError;

/// Logs operations on one dataset. While it lives, no other write runs.
pub(crate) struct Logger<'a> {
    log: Appender<'a>,
    dataset: &'a Dataset,
    evicted: Vec<Record>,
}

impl<'a> Logger<'a> {
    pub fn new(log: Appender<'a>, dataset: &'a Dataset) -> Self {
        Self { log, dataset, evicted: Vec::new() }
    }

    /// Whether `op` must run in the log's order. Others can be logged after they have run.
    pub fn must_order(op: &Op) -> bool {
        op.is_write()
            || matches!(op, Op::Get { options: Some(options), .. } if options.extend_ttl.is_some())
    }

    /// Runs `op` by calling `run`, which may decline to.
    #[inline]
    pub fn run(
        &mut self,
        op: &Op,
        hash: KeyHash,
        run: impl FnOnce() -> Option<Result<Outcome, StoreError>>,
    ) -> Option<Result<Outcome, StoreError>> {
        let mut outcome = with_evictions(&mut self.evicted, run);
        for record in self.evicted.drain(..) {
            let (key, cache) = (record.key(), self.dataset.cache.raw());
            self.log.change(&Logged::Change(Change::Remove { key }), Some(cache.hash(key)), 0);
        }
        match &mut outcome {
            Some(outcome) if op.is_write() => {
                self.log_write(op, hash, outcome.as_ref().is_ok_and(|it| it.applied));
            }
            Some(Ok(outcome)) => self.log_read(op, hash, outcome),
            Some(Err(_)) | None => {}
        }
        outcome
    }

    /// It logs what the key holds now, so the standby need not know what any write means.
    fn log_write(&mut self, op: &Op, hash: KeyHash, is_applied: bool) {
        self.log.note_write();
        if let Op::Invalidate { tags } = op {
            let change = Change::Invalidate { tags: tags.tags().0 };
            return self.log.change(&Logged::Change(change), None, 0);
        }
        let key = op.key();
        match self.dataset.current(key, hash) {
            // Even if it was absent before: the standby may have kept what this node has shed.
            None => self.log.change(&Logged::Change(Change::Remove { key }), Some(hash), 0),
            Some(entry) if is_applied => {
                let keeps_place = matches!(op, Op::SetTtl { .. });
                let change = entry.record.put_change(entry.deadline, keeps_place, self.log.origin);
                self.log.change(&Logged::Change(change), Some(hash), entry.record.weight());
            }
            Some(_) => {}
        }
    }

    #[inline]
    pub fn log_read(&mut self, op: &Op, hash: KeyHash, outcome: &mut Outcome) {
        outcome.is_unconfirmed = self.log.is_unconfirmed(hash);
        let (Op::Get { key, options }, Some(found)) = (op, &outcome.found) else { return };
        if options.as_ref().is_none_or(|options| !options.is_repeat) {
            self.log.read(key);
        }
        if Self::must_order(op)
            && let Some(expires_at) = self.log.origin.to_wall(found.deadline)
        {
            self.log.hint(&Logged::Extension { key, expires_at: expires_at.0 });
        }
    }
}
