//! Copying the cache while it serves: a snapshot, and then what has changed since, in shrinking
//! rounds. Callers wait only for the last one. A stop, a take-over and all moves use this.
//!
//! A round begins with a cut: for an instant nothing runs, and the changed keys are taken. Their
//! entries are then looked up at leisure, and sent in the order of their stamps. One that has been
//! used again since the cut is left to the next round, so the order stays exact. If too many keys
//! were read to be noted, the round ends with all that were used since the cut before, in order.
//!
//! Several stores can be copied as one. Their snapshots, and their parts of each round, follow each
//! other in a fixed order, and all stand still for the last.

use std::cell::RefCell;
use std::io::{self, Write};
use std::ops::Range;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tracing::{debug, info};

use crate::cache::{ClockReading, Limits, ListedEntry, Listing, Summary, Update};
use crate::persist::into_io;
use crate::persist::snapshot::{Header, RoundEnd, Rounds, SnapshotEntry, Writer};
use crate::slot::SlotSet;
use crate::store::data::{
    Change, Dataset, ListingRoom, Notes, RECLAIM_STEP, Record, SharedListing,
};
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

/// One store's copy, which is up to date. No operation runs until this is dropped.
pub(super) struct Fed<'a> {
    /// Of the entries that come before the rounds.
    pub first_header: Header,
    /// As the cache stands now.
    pub header: Header,
    pub freeze: Freeze<'a>,
}

/// What is wanted of a store by a shard that takes some of its slots.
pub(super) struct Part {
    pub slots: SlotSet,
    /// How much of them that shard could keep.
    pub room: Limits,
}

/// One store's share of a copy.
struct Feed<'a> {
    files: &'a Files,
    /// `None` for all of them.
    slots: Option<SlotSet>,
    dataset: Arc<Dataset>,
    /// One reading for all rounds, so that setting the date meanwhile changes no TTL.
    now: ClockReading,
    rounds: Rounds,
    /// The upcoming stamp at the last cut.
    since: u64,
    /// Of its latest round.
    cost: u64,
}

struct SharedTarget<'a, F>(&'a RefCell<F>);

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
}

type Sent = (Update, SnapshotEntry<Record, ()>);

/// `may_end` is asked between rounds, until it agrees.
pub(super) fn feed<'a>(
    all: &[&'a Files],
    target: &mut impl CopyTarget,
    now: ClockReading,
    may_end: impl FnMut() -> bool,
) -> io::Result<Vec<Fed<'a>>> {
    feed_part(all, None, target, now, may_end)
}

/// `parts` has one for each store, or else the stores are copied whole.
pub(super) fn feed_part<'a>(
    all: &[&'a Files],
    parts: Option<&[Part]>,
    target: &mut impl CopyTarget,
    now: ClockReading,
    mut may_end: impl FnMut() -> bool,
) -> io::Result<Vec<Fed<'a>>> {
    let used_bytes = all.iter().map(|files| files.live.dataset().used_bytes()).sum();
    let (target, mut started) = (RefCell::new(target), Instant::now());
    let (mut feeds, mut writers) = (Vec::new(), Vec::new());
    for (index, &files) in all.iter().enumerate() {
        let part = parts.map(|parts| &parts[index]);
        let (feed, writer) = Feed::start((files, part), &target, now, NOTES_BYTES.max(used_bytes))?;
        feeds.push(feed);
        writers.push(writer);
    }
    let mut previous = u64::MAX;
    loop {
        for Feed { files, .. } in &feeds {
            files.live.factory.changed_keys.check()?;
            // So that little is left to sync while callers wait.
            files.journal.sync()?;
        }
        target.borrow_mut().settle()?;
        let (cost, took) = (feeds.iter().map(|feed| feed.cost).sum::<u64>(), started.elapsed());
        debug!(cost, took_seconds = took.as_secs_f64(), "caught up");
        let may_end = may_end();
        let can_end = may_end && cost >= previous / 4 * 3 && !slow_down(&feeds, cost);

        let freezes: Vec<_> = all.iter().map(|files| files.freeze()).collect();
        let has_removals = feeds.iter().filter(|feed| feed.has_removals_left(may_end)).count() > 0;
        // A clear that has just ended may have left much to send.
        let (changed, most) =
            (feeds.iter().map(Feed::count_changes).sum::<u64>(), 2 * cost.max(SMALL_COST));
        let is_small = changed == 0 && may_end || can_end && changed * KEY_COST <= most;
        let cuts: Vec<_> = feeds.iter_mut().map(Feed::cut).collect::<io::Result<_>>()?;
        let freezes = (is_small && !has_removals).then_some(freezes);
        (previous, started) = (cost, Instant::now());
        let rounds: Vec<_> =
            feeds.iter_mut().zip(cuts).map(|(feed, cut)| feed.look_up(cut)).collect();
        let freezes = freezes.filter(|_| feeds.iter().map(|feed| feed.cost).sum::<u64>() <= most);
        if freezes.is_some() {
            target.borrow_mut().expect_last_round(took);
        }
        let mut headers = Vec::new();
        for ((feed, writer), round) in feeds.iter().zip(&mut writers).zip(rounds) {
            let mut header = writer.header;
            header.update(&round.cut.summary);
            feed.send(round, writer, freezes.is_some())?;
            headers.push((writer.header, header));
        }
        if let Some(freezes) = freezes {
            let fed = |((first_header, header), freeze)| Fed { first_header, header, freeze };
            return Ok(headers.into_iter().zip(freezes).map(fed).collect());
        }
        if is_small {
            feeds.iter().for_each(|feed| feed.dataset.finish_removals());
        }
    }
}

/// For rounds that have stopped shrinking. False if there is no need, or no more to be gained.
fn slow_down(feeds: &[Feed<'_>], cost: u64) -> bool {
    // A quiet cache is not slowed for a busy one.
    let busy = feeds.iter().filter(|it| cost > SMALL_COST && it.cost >= cost / feeds.len() as u64);
    busy.filter(|feed| feed.slow_down()).count() > 0
}

impl<'a> Feed<'a> {
    /// Sends the entries. The changed keys of all the feeds may take `notes_bytes`.
    fn start<'t, 'f, F: CopyTarget>(
        (files, part): (&'a Files, Option<&Part>),
        target: &'t RefCell<&'f mut F>,
        now: ClockReading,
        notes_bytes: u64,
    ) -> io::Result<(Self, Writer<SharedTarget<'t, &'f mut F>>)> {
        let (room, changed_keys) =
            (files.live.dataset().own_room(), &files.live.factory.changed_keys);
        // Or all that a clear has still to remove would be noted.
        files.live.dataset().finish_removals();
        let (freeze, rounds) = (files.freeze(), target.borrow().rounds());
        let dataset = files.live.dataset();
        let slots = part.map(|part| part.slots.clone());
        changed_keys.start(notes_bytes, target.borrow().holds_writes(), slots.clone());
        let since = dataset.cache.raw().upcoming_stamp();
        let mut feed = Self { files, slots, since, dataset, rounds, now, cost: 0 };
        drop(freeze);
        if let Some(part) = part {
            let writer = feed.send_as_round(room, part, SharedTarget(target))?;
            return Ok((feed, writer));
        }
        let (header, entries) = feed.dataset.capture(room, now);
        // A copy that has been given up ends early.
        let entries = entries.take_while(|_| changed_keys.is_on());
        let writer =
            Writer::begin(SharedTarget(target), &header, Some(rounds), entries).map_err(into_io)?;
        feed.cost = writer.len + header.entries * KEY_COST;
        Ok((feed, writer))
    }

    /// Sends a snapshot with no entries, and then all the part's as its first round.
    fn send_as_round<W: Write>(
        &mut self,
        room: ListingRoom,
        part: &Part,
        out: W,
    ) -> io::Result<Writer<W>> {
        let entries = self.dataset.list_used_in(room, (&part.slots, 0..u64::MAX), part.room);
        let (count, summary) =
            (entries.read(Listing::len) as u64, self.dataset.cache.raw().summarize());
        let header = Header {
            created_at: self.now.wall,
            limits: summary.limits,
            entries: 0,
            weighed: true,
            policy: self.dataset.policy(),
            window_share: None,
            encoding: None,
            has_tags: true,
        };
        let mut writer = Writer::open(out, &header, Some(self.rounds))?;
        writer.end_entries()?;
        let entries = entries.take_while(|_| self.files.live.factory.changed_keys.is_on());
        writer
            .updates(entries.map(|listed| self.used(listed, Change::Written)))
            .map_err(into_io)?;
        writer.end_round(RoundEnd { summary, is_last: false })?;
        self.cost = writer.len + count * KEY_COST;
        Ok(writer)
    }

    fn slow_down(&self) -> bool {
        let delay = FIRST_DELAY.max(2 * self.files.live.gate.delay());
        if delay <= LONGEST_DELAY {
            let (_cache, delay_seconds) = (self.files.options().span.enter(), delay.as_secs_f64());
            info!(delay_seconds, "the copy is not catching up; slowing calls down until it has");
            self.files.live.gate.set_delay(delay);
        }
        delay <= LONGEST_DELAY
    }

    /// The store must be frozen. The last round must not leave the copy any entry that is gone.
    fn has_removals_left(&self, holds_clears_off: bool) -> bool {
        let Dataset { cache, clears, tags, .. } = &*self.dataset;
        tags.reclaim(cache, 16 * RECLAIM_STEP);
        clears.are_held_off.fetch_or(holds_clears_off && clears.are_pending(), Relaxed);
        clears.are_pending() || tags.is_pending()
    }

    /// At most how many keys the next round has.
    fn count_changes(&self) -> u64 {
        let keys = &self.files.live.factory.changed_keys;
        let uses = self.dataset.cache.raw().upcoming_stamp() - self.since;
        keys.len() as u64
            + if keys.has_unnoted_reads() { uses.min(self.dataset.len() as u64) } else { 0 }
    }

    /// The store must be frozen.
    fn cut(&mut self) -> io::Result<Cut> {
        if !Arc::ptr_eq(&self.dataset, &self.files.live.dataset()) {
            return Err(io::Error::other("a restore replaced the cache meanwhile; try again"));
        }
        let (cache, changed_keys) =
            (self.dataset.cache.raw(), &self.files.live.factory.changed_keys);
        let (notes, stamp) = (changed_keys.take(), cache.upcoming_stamp());
        changed_keys.check()?;
        let stamps = std::mem::replace(&mut self.since, stamp)..stamp;
        Ok(Cut { notes, stamps, summary: cache.summarize() })
    }

    fn look_up(&mut self, mut cut: Cut) -> Round {
        let (mut keys, mut cost) = (Vec::new(), 0);
        for (key, change) in cut.notes.drain() {
            let found = self.dataset.cache.raw().locate(key.key(), |record, ()| record.data_len());
            let (stamp, len) = found.map_or((0, 0), |(stamp, listed)| (stamp, listed.data as u64));
            let sends_value = stamp >= cut.stamps.start && self.sends_value(change);
            cost += KEY_COST + if sends_value { len } else { 0 };
            keys.push((stamp, key, change));
        }
        keys.sort_unstable_by_key(|&(stamp, ..)| stamp);
        let (dataset, stamps) = (&self.dataset, cut.stamps.clone());
        let all_used = cut.notes.has_unnoted_reads.then(|| match &self.slots {
            Some(slots) => dataset.list_used_in(dataset.own_room(), (slots, stamps), Limits::NONE),
            None => dataset.list_used(stamps),
        });
        let mean_len = self.dataset.used_bytes() / self.dataset.len().max(1) as u64;
        let read_cost = KEY_COST + if self.sends_value(Change::Read) { mean_len } else { 0 };
        self.cost =
            cost + all_used.as_ref().map_or(0, |used| used.read(Listing::len) as u64 * read_cost);
        Round { cut, keys, all_used }
    }

    fn send(&self, round: Round, writer: &mut Writer<impl Write>, is_last: bool) -> io::Result<()> {
        let Round { cut: Cut { notes: _charged, stamps, mut summary }, keys, all_used } = round;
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
        let mut entry = SnapshotEntry::new(key, ());
        match found {
            None => Some((Update::Removed, entry)),
            Some((stamp, listed)) if stamp < stamps.start => {
                // A shard that takes slots may have let it expire meanwhile.
                if self.slots.is_some() {
                    entry = SnapshotEntry::new(listed.data, ()).with_own_tags();
                }
                entry.expires_at = self.now.to_wall(listed.expiry.deadline);
                Some((Update::Retimed, entry))
            }
            Some((stamp, listed)) if stamp < stamps.end => Some(self.used(listed, change)),
            Some(_) => {
                // If it has only been read since, the next round would not send its value.
                if change == Change::Written {
                    self.files.live.factory.changed_keys.note(&entry.key);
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
        let entry = SnapshotEntry { expires_at, hint: listed.hint, ..SnapshotEntry::new(key, ()) };
        (update, entry.with_own_tags())
    }

    fn sends_value(&self, change: Change) -> bool {
        change == Change::Written || self.rounds == Rounds::ReadsAsPuts
    }
}

impl<F: Write> Write for SharedTarget<'_, F> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        self.0.borrow_mut().write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.0.borrow_mut().flush()
    }
}

impl Drop for Feed<'_> {
    fn drop(&mut self) {
        self.files.live.factory.changed_keys.stop();
        self.files.live.gate.set_delay(Duration::ZERO);
        self.dataset.clears.are_held_off.store(false, Relaxed);
    }
}
