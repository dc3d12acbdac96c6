//! Telling the change log what operations have done.

use std::time::Duration;

use super::change_log::{Appender, Logged, with_evictions};
use super::dataset::Dataset;
use super::ops::{Entry, Op, Outcome};
use super::record::Record;
use crate::cache::KeyHash;
use crate::persist::journal::Change;
use crate::store::error::StoreError;

/// A standby is seldom further behind than this.
const NEAR: Duration = Duration::from_secs(10);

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
        op.is_write() || op.extends_ttl()
    }

    /// Runs `op` by calling `run`, which may decline to.
    #[inline]
    pub fn run(
        &mut self,
        op: &Op,
        hash: KeyHash,
        run: impl FnOnce() -> Option<Result<Outcome, StoreError>>,
    ) -> Option<Result<Outcome, StoreError>> {
        let may_come_late = self.may_come_late(op, hash);
        let mut outcome = with_evictions(&mut self.evicted, run);
        self.log_evictions();
        match &mut outcome {
            Some(outcome) if op.is_write() => {
                self.log_write(op, hash, outcome.as_ref().is_ok_and(|it| it.applied));
            }
            Some(Ok(outcome)) => {
                self.log_read(op, hash, outcome);
                if let Some(entry) = outcome.found.as_ref().filter(|_| Self::must_order(op)) {
                    self.log_extension(entry, may_come_late);
                }
            }
            Some(Err(_)) | None => {}
        }
        outcome
    }

    fn log_evictions(&mut self) {
        for record in self.evicted.drain(..) {
            let (key, cache) = (record.key(), self.dataset.cache.raw());
            self.log.change(&Logged::Change(Change::Remove { key }), Some(cache.hash(key)), 0);
        }
    }

    /// For what another shard has sent, which `apply` does here. No caller can read its key yet.
    pub fn pass_on(&mut self, entry: &Logged<'_>, hash: KeyHash, apply: impl FnOnce()) {
        let before = self.dataset.used_bytes();
        with_evictions(&mut self.evicted, apply);
        let evicted: u64 = self.evicted.iter().map(|record| u64::from(record.weight())).sum();
        self.log_evictions();
        let added = (self.dataset.used_bytes() + evicted).saturating_sub(before);
        self.log.change(entry, Some(hash), added.try_into().unwrap_or(u32::MAX));
    }

    /// It logs what the key holds now, so the standby need not know what any write means.
    fn log_write(&mut self, op: &Op, hash: KeyHash, is_applied: bool) {
        self.log.note_write();
        if let Some(change) = op.invalidation() {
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
        let (Op::Get { key, options }, Some(_)) = (op, &outcome.found) else { return };
        if options.as_ref().is_none_or(|options| !options.is_repeat) {
            self.log.read(key);
        }
    }

    /// Whether `op` extends an entry that may expire on the standby before that hears of it. A hot
    /// key with a short TTL does not count, or each of its gets would log its value.
    #[inline]
    fn may_come_late(&self, op: &Op, hash: KeyHash) -> bool {
        let Op::Get { key, options: Some(options) } = op else { return false };
        let left = || self.dataset.clock().remaining(self.dataset.current(key, hash)?.deadline);
        options.extend_ttl.is_some_and(|ttl| left().is_some_and(|left| left < NEAR.min(ttl / 2)))
    }

    fn log_extension(&mut self, entry: &Entry, needs_value: bool) {
        let (key, origin) = (entry.record.key(), self.log.origin);
        // Gets are not held up while the log is full.
        if needs_value && !self.log.is_full() {
            self.log.hint(&Logged::Change(entry.record.put_change(entry.deadline, true, origin)));
        } else if let Some(expires_at) = origin.to_wall(entry.deadline) {
            self.log.hint(&Logged::Extension { key, expires_at: expires_at.0 });
        }
    }
}
