//! Copying the cache while it serves: a snapshot, and then what has changed since, in shrinking
//! rounds. Callers wait only for the last one. A stop, a take-over and a move all use this.
//!
//! A round begins with a cut: for an instant nothing runs, and the changed keys are taken. Their
//! entries are then looked up at leisure, and sent in the order of their stamps. One that has been
//! used again since the cut is left to the next round, so the order stays exact.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tracing::{debug, info};

use crate::cache::{ClockReading, Summary, Update};
use crate::persist::into_io;
use crate::persist::snapshot::{Header, RoundEnd, SnapshotEntry, Writer};
use crate::store::data::{Dataset, Live, Record};
use crate::store::durability::{Files, Freeze};

/// A round's *cost* is its bytes, and this much for each key, which takes about as long to look up.
const KEY_COST: u64 = 1 << 10;
/// A round of this cost takes a few milliseconds, so it can be the last.
const SMALL_COST: u64 = 2 << 20;
/// Callers are slowed by this much at first, and by twice as much whenever that does not help.
const FIRST_DELAY: Duration = Duration::from_millis(1);
const LONGEST_DELAY: Duration = Duration::from_millis(32);

/// Where the copy goes.
pub(crate) trait CopyTarget: Write {
    /// Waits until all that was written has been taken in.
    fn settle(&mut self) -> io::Result<()>;

    /// Callers wait from now on. The round before took this long.
    fn expect_last_round(&mut self, _previous: Duration) {}
}

/// A copy that is up to date. No operation runs until this is dropped.
pub(super) struct Fed<'a, F> {
    pub writer: Writer<F>,
    /// As the cache stands now.
    pub header: Header,
    pub freeze: Freeze<'a>,
}

struct Feed<'a> {
    live: &'a Live,
    dataset: Arc<Dataset>,
    /// One reading for all rounds, so that setting the date meanwhile changes no TTL.
    now: ClockReading,
    /// The upcoming stamp at the last cut.
    since: u64,
}

struct Cut<K> {
    keys: K,
    stamp: u64,
    summary: Summary,
}

struct Round {
    /// Each after the stamp that orders it.
    updates: Vec<(u64, Update, SnapshotEntry<Record, ()>)>,
    /// The entries that were used again after the cut.
    left_over: u64,
    summary: Summary,
    cost: u64,
}

/// `lock_saves` is asked between rounds, until it has taken the saves' lock.
pub(super) fn feed<F: CopyTarget>(
    files: &Files,
    target: F,
    now: ClockReading,
    mut lock_saves: impl FnMut() -> bool,
) -> io::Result<Fed<'_, F>> {
    let mut feed = Feed::start(files, now);
    let (mut header, entries) = feed.dataset.capture(now);
    let mut writer = Writer::begin(target, &header, true, entries).map_err(into_io)?;
    let (mut previous, mut started) = (u64::MAX, Instant::now());
    let mut cost = writer.len + header.entries * KEY_COST;
    loop {
        // So that little is left to sync while callers wait.
        files.journal.sync()?;
        writer.out.settle()?;
        let took = started.elapsed();
        debug!(cost, took_seconds = took.as_secs_f64(), "caught up");
        let has_lock = lock_saves();
        let can_end = has_lock && cost >= previous / 4 * 3 && !feed.slow_down(cost);

        let (freeze, most) = (files.freeze(), 2 * cost.max(SMALL_COST));
        // A clear, which has just let go of the journal, may have left much to send.
        let changed = files.live.factory.changed_keys.len() as u64;
        let may_be_last = changed == 0 && has_lock || can_end && changed * KEY_COST <= most;
        let cut = feed.cut()?;
        let freeze = may_be_last.then_some(freeze);
        (previous, started) = (cost, Instant::now());
        let round = feed.look_up(cut);
        cost = round.cost;
        if let Some(freeze) = freeze.filter(|_| cost <= most && round.left_over == 0) {
            writer.out.expect_last_round(took);
            header.update(&round.summary);
            round.write(&mut writer, true)?;
            return Ok(Fed { writer, header, freeze });
        }
        round.write(&mut writer, false)?;
    }
}

impl<'a> Feed<'a> {
    fn start(files: &'a Files, now: ClockReading) -> Self {
        let (_freeze, live) = (files.freeze(), &files.live);
        live.factory.changed_keys.start();
        let dataset = live.dataset();
        Self { live, since: dataset.cache.raw().upcoming_stamp(), dataset, now }
    }

    /// For rounds that have stopped shrinking. False if there is no need, or no more to be gained.
    fn slow_down(&self, cost: u64) -> bool {
        let delay = FIRST_DELAY.max(2 * self.live.gate.delay());
        let helps = cost > SMALL_COST && delay <= LONGEST_DELAY;
        if helps {
            let delay_seconds = delay.as_secs_f64();
            info!(delay_seconds, "the copy is not catching up; slowing calls down until it has");
            self.live.gate.set_delay(delay);
        }
        helps
    }

    /// The store must be frozen.
    fn cut(&self) -> io::Result<Cut<impl Iterator<Item = Record> + use<>>> {
        if !Arc::ptr_eq(&self.dataset, &self.live.dataset()) {
            return Err(io::Error::other("a restore replaced the cache meanwhile; try again"));
        }
        let (cache, keys) = (self.dataset.cache.raw(), self.live.factory.changed_keys.take());
        Ok(Cut { keys, stamp: cache.upcoming_stamp(), summary: cache.summarize() })
    }

    fn look_up(&mut self, cut: Cut<impl Iterator<Item = Record>>) -> Round {
        let mut round = Round { updates: Vec::new(), left_over: 0, summary: cut.summary, cost: 0 };
        for key in cut.keys {
            let found = self.dataset.cache.raw().locate(key.key(), |record, ()| record.clone());
            let mut entry =
                SnapshotEntry { key, value: (), expires_at: None, idle_until: None, hint: None };
            round.cost += KEY_COST;
            let Some((stamp, listed)) = found else {
                round.updates.push((0, Update::Removed, entry));
                continue;
            };
            entry.expires_at = self.now.to_wall(listed.expiry.deadline);
            if stamp < self.since {
                round.updates.push((stamp, Update::Retimed, entry));
                continue;
            }
            round.cost += listed.data.data_len() as u64;
            if stamp < cut.stamp {
                (entry.key, entry.hint) = (listed.data, listed.hint);
                round.updates.push((stamp, Update::Used, entry));
            } else {
                round.left_over += 1;
            }
        }
        self.since = cut.stamp;
        round
    }
}

impl Round {
    fn write(self, writer: &mut Writer<impl Write>, is_last: bool) -> io::Result<()> {
        let Self { mut updates, left_over, mut summary, .. } = self;
        updates.sort_unstable_by_key(|&(stamp, ..)| stamp);
        // The copy still has the left-over entries in their old TinyLFU segments. Allowing for them
        // keeps them from pushing other entries out of those.
        if let Some(policy) = &mut summary.policy {
            policy.window_len += left_over;
            policy.protected_len += left_over;
        }
        let updates = updates.into_iter().map(|(_, update, entry)| (update, entry));
        writer.round(updates, RoundEnd { summary, is_last }).map_err(into_io)
    }
}

impl Drop for Feed<'_> {
    fn drop(&mut self) {
        self.live.factory.changed_keys.stop();
        self.live.gate.set_delay(Duration::ZERO);
    }
}
