//! Copying the cache while it serves: a snapshot, and then what has changed since, in shrinking
//! rounds. Callers wait only for the last one. A stop, a take-over and a move all use this.
//!
//! A round begins with a cut: for an instant nothing runs, and the changed keys are taken. Their
//! entries are then looked up at leisure, and sent in the order of their stamps. One that has been
//! used again since the cut is left to the next round, so the order stays exact. If too many keys
//! were read to be noted, the round ends with all that were used since the cut before, in order.

use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::{debug, info};

use crate::cache::{ClockReading, ListedEntry, Listing, Summary, Update};
use crate::persist::into_io;
use crate::persist::snapshot::{Header, RoundEnd, Rounds, SnapshotEntry, Writer};
use crate::store::data::{Change, Dataset, Live, Notes, Record, SharedListing};
use crate::store::durability::{Files, Freeze};

/// A round's *cost* is its bytes, and this much for each key, which takes about as long to look up.
const KEY_COST: u64 = 1 << 10;
/// A round of this cost takes a few milliseconds, so it can be the last.
const SMALL_COST: u64 = 2 << 20;
/// Callers are slowed by this much at first, and by twice as much whenever that does not help.
const FIRST_DELAY: Duration = Duration::from_millis(1);
const LONGEST_DELAY: Duration = Duration::from_millis(32);
/// The changed keys may take this much memory, or as much as the entries, if no limit allows less.
const NOTES_BYTES: u64 = 256 << 20;

/// Where the copy goes.
pub(crate) trait CopyTarget: Write {
    /// The kind that its reader knows.
    fn rounds(&self) -> Rounds {
        Rounds::ReadsAsKeys
    }

    /// Whether writes should wait for as long as it takes, rather than the copy be given up.
    fn holds_writes(&self) -> bool {
        false
    }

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
    rounds: Rounds,
    /// The upcoming stamp at the last cut.
    since: u64,
}

struct Cut {
    notes: Notes,
    /// Those that were given out since the cut before.
    stamps: Range<u64>,
    summary: Summary,
}

struct Round {
    cut: Cut,
    /// In the order of their stamps. Their values are fetched only as they are sent, so that a slow
    /// reader keeps none alive.
    keys: Vec<(u64, Record, Change)>,
    /// If some reads were not noted.
    all_used: Option<SharedListing<Listing<Record>>>,
    cost: u64,
}

type Sent = (Update, SnapshotEntry<Record, ()>);

/// `lock_saves` is asked between rounds, until it has taken the saves' lock.
pub(super) fn feed<F: CopyTarget>(
    files: &Files,
    target: F,
    now: ClockReading,
    mut lock_saves: impl FnMut() -> bool,
) -> io::Result<Fed<'_, F>> {
    let (room, changed_keys) = (files.live.dataset().own_room(), &files.live.factory.changed_keys);
    // Or all that a clear has still to remove would be noted.
    files.live.dataset().finish_clears();
    let mut feed = Feed::start(files, &target, now);
    let (mut header, entries) = feed.dataset.capture(room, now);
    // A copy that has been given up ends early.
    let entries = entries.take_while(|_| changed_keys.is_on());
    let mut writer = Writer::begin(target, &header, Some(feed.rounds), entries).map_err(into_io)?;
    let (mut previous, mut started) = (u64::MAX, Instant::now());
    let mut cost = writer.len + header.entries * KEY_COST;
    loop {
        changed_keys.check()?;
        // So that little is left to sync while callers wait.
        files.journal.sync()?;
        writer.out.settle()?;
        let took = started.elapsed();
        debug!(cost, took_seconds = took.as_secs_f64(), "caught up");
        let has_lock = lock_saves();
        let can_end = has_lock && cost >= previous / 4 * 3 && !feed.slow_down(cost);

        let (freeze, most) = (files.freeze(), 2 * cost.max(SMALL_COST));
        // A clear that has just ended may have left much to send.
        let changed = feed.count_changes();
        let is_small = changed == 0 && has_lock || can_end && changed * KEY_COST <= most;
        let may_be_last = is_small && !feed.dataset.clears.are_pending();
        feed.dataset
            .clears
            .are_held_off
            .fetch_or(has_lock && feed.dataset.clears.are_pending(), Relaxed);
        let cut = feed.cut()?;
        let freeze = may_be_last.then_some(freeze);
        (previous, started) = (cost, Instant::now());
        let round = feed.look_up(cut);
        cost = round.cost;
        if let Some(freeze) = freeze.filter(|_| cost <= most) {
            writer.out.expect_last_round(took);
            header.update(&round.cut.summary);
            feed.send(round, &mut writer, true)?;
            return Ok(Fed { writer, header, freeze });
        }
        feed.send(round, &mut writer, false)?;
        if is_small {
            feed.dataset.finish_clears();
        }
    }
}

impl<'a> Feed<'a> {
    fn start(files: &'a Files, target: &impl CopyTarget, now: ClockReading) -> Self {
        let (_freeze, live) = (files.freeze(), &files.live);
        let (dataset, rounds) = (live.dataset(), target.rounds());
        live.factory
            .changed_keys
            .start(NOTES_BYTES.max(dataset.used_bytes()), target.holds_writes());
        Self { live, since: dataset.cache.raw().upcoming_stamp(), dataset, rounds, now }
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

    /// At most how many keys the next round has.
    fn count_changes(&self) -> u64 {
        let keys = &self.live.factory.changed_keys;
        let uses = self.dataset.cache.raw().upcoming_stamp() - self.since;
        keys.len() as u64
            + if keys.has_unnoted_reads() { uses.min(self.dataset.len() as u64) } else { 0 }
    }

    /// The store must be frozen.
    fn cut(&mut self) -> io::Result<Cut> {
        if !Arc::ptr_eq(&self.dataset, &self.live.dataset()) {
            return Err(io::Error::other("a restore replaced the cache meanwhile; try again"));
        }
        let (cache, changed_keys) = (self.dataset.cache.raw(), &self.live.factory.changed_keys);
        let (notes, stamp) = (changed_keys.take(), cache.upcoming_stamp());
        changed_keys.check()?;
        let stamps = std::mem::replace(&mut self.since, stamp)..stamp;
        Ok(Cut { notes, stamps, summary: cache.summarize() })
    }

    fn look_up(&self, mut cut: Cut) -> Round {
        let (mut keys, mut cost) = (Vec::new(), 0);
        for (key, change) in cut.notes.drain() {
            let found = self.dataset.cache.raw().locate(key.key(), |record, ()| record.data_len());
            let (stamp, len) = found.map_or((0, 0), |(stamp, listed)| (stamp, listed.data as u64));
            let sends_value = stamp >= cut.stamps.start && self.sends_value(change);
            cost += KEY_COST + if sends_value { len } else { 0 };
            keys.push((stamp, key, change));
        }
        keys.sort_unstable_by_key(|&(stamp, ..)| stamp);
        let all_used =
            cut.notes.has_unnoted_reads.then(|| self.dataset.list_used(cut.stamps.clone()));
        let mean_len = self.dataset.used_bytes() / self.dataset.len().max(1) as u64;
        let read_cost = KEY_COST + if self.sends_value(Change::Read) { mean_len } else { 0 };
        cost += all_used.as_ref().map_or(0, |used| used.read(Listing::len) as u64 * read_cost);
        Round { cut, keys, all_used, cost }
    }

    fn send(&self, round: Round, writer: &mut Writer<impl Write>, is_last: bool) -> io::Result<()> {
        let Round { cut: Cut { notes: _charged, stamps, mut summary }, keys, all_used, .. } = round;
        let noted =
            keys.into_iter().filter_map(|(_, key, change)| self.fetch(key, change, &stamps));
        let used = all_used.into_iter().flatten().map(|listed| self.used(listed, Change::Read));
        writer.updates(noted.chain(used)).map_err(into_io)?;
        // The copy still has the entries that were left over in their old TinyLFU segments. Allowing
        // for them keeps them from pushing other entries out of those.
        if let Some(policy) = summary.policy.as_mut().filter(|_| !is_last) {
            let most_left_over = self.dataset.cache.raw().upcoming_stamp() - stamps.end;
            policy.window_len += most_left_over;
            policy.protected_len += most_left_over;
        }
        writer.end_round(RoundEnd { summary, is_last })
    }

    /// `None` if it is left to the next round.
    fn fetch(&self, key: Record, change: Change, stamps: &Range<u64>) -> Option<Sent> {
        let found = self.dataset.cache.raw().locate(key.key(), |record, ()| record.clone());
        let mut entry =
            SnapshotEntry { key, value: (), expires_at: None, idle_until: None, hint: None };
        match found {
            None => Some((Update::Removed, entry)),
            Some((stamp, listed)) if stamp < stamps.start => {
                entry.expires_at = self.now.to_wall(listed.expiry.deadline);
                Some((Update::Retimed, entry))
            }
            Some((stamp, listed)) if stamp < stamps.end => Some(self.used(listed, change)),
            Some(_) => {
                // If it has only been read since, the next round would not send its value.
                if change == Change::Written {
                    self.live.factory.changed_keys.note(&entry.key);
                }
                None
            }
        }
    }

    fn used(&self, listed: ListedEntry<Record>, change: Change) -> Sent {
        let key_only = (!self.sends_value(change)).then(|| Record::new(listed.data.key(), None));
        let (update, key) =
            key_only.flatten().map_or((Update::Used, listed.data), |it| (Update::Read, it));
        let expires_at = self.now.to_wall(listed.expiry.deadline);
        (update, SnapshotEntry { key, value: (), expires_at, idle_until: None, hint: listed.hint })
    }

    fn sends_value(&self, change: Change) -> bool {
        change == Change::Written || self.rounds == Rounds::ReadsAsPuts
    }
}

impl Drop for Feed<'_> {
    fn drop(&mut self) {
        self.live.factory.changed_keys.stop();
        self.live.gate.set_delay(Duration::ZERO);
        self.dataset.clears.are_held_off.store(false, Relaxed);
    }
}
