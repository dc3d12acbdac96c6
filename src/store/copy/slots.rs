//! Moving some slots' entries to a shard that is serving.
//!
//! They travel as any copy does, but all in rounds: the first has every entry, least recent first.
//! The taker applies each update as a write of its own, so its journal and its standby get them too.

use std::cell::RefCell;
use std::io::{self, Read};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::feed::{CopyTarget, Part, feed_part};
use super::take::{CopySource, SharedSource};
use crate::cache::{ClockReading, Limits, Update};
use crate::persist::journal::Change;
use crate::persist::snapshot::{Reader, RoundEnd, SnapshotEntry};
use crate::slot::SlotSet;
use crate::store::data::{Dataset, Logged, Record};
use crate::store::durability::{Files, commit_taken, resize_change};

/// A step holds the journal's lock, so callers' writes wait for it.
const STEP: usize = 256;

/// Sends the entries of `slots`. Of each store it sends only as many of the most recent as its `room`
/// says. `stop_serving` is called once all have been sent, before any call runs again.
pub(crate) fn give_slots(
    all: &[(&Files, Limits)],
    slots: &SlotSet,
    target: &mut impl CopyTarget,
    now: ClockReading,
    stop_serving: impl FnOnce() -> Result<()>,
) -> Result<()> {
    let parts: Vec<_> = all.iter().map(|&(_, room)| Part { slots: slots.clone(), room }).collect();
    let all: Vec<_> = all.iter().map(|&(files, _)| files).collect();
    let _frozen = feed_part(&all, Some(&parts), target, now, || true)?;
    stop_serving()
}

/// What the stores that take slots ask of their server.
pub(crate) trait Intake {
    /// Blocks until entries of this weight may be stored. An error ends the move.
    fn admit(&mut self, weight: u64) -> Result<()>;
}

struct Taker<'a, R> {
    files: &'a Files,
    /// A restore would replace it, and lose what has come.
    dataset: Arc<Dataset>,
    reader: Reader<R>,
}

/// Takes in what [`give_slots`] sends. `dates` pairs this node's clock with the giver's. With
/// `takes_limits`, the stores get the giver's limits too.
pub(crate) fn take_slots(
    all: &[&Files],
    (slots, takes_limits): (&SlotSet, bool),
    source: &mut impl CopySource,
    dates: ClockReading,
    intake: &mut impl Intake,
) -> Result<()> {
    let (source, mut takers) = (RefCell::new(source), Vec::new());
    let mut round = |taker: &mut Taker<'_, _>| {
        let end = taker.round(slots, dates, intake)?;
        taker.take_limits(takes_limits.then_some(end.summary.limits))?;
        anyhow::Ok(end.is_last)
    };
    for &files in all {
        let mut reader = Reader::open(SharedSource(&source))?;
        reader.skip_to_rounds()?;
        let mut taker = Taker { files, dataset: files.live.dataset(), reader };
        taker.take_limits(takes_limits.then_some(taker.reader.header.limits))?;
        round(&mut taker)?;
        takers.push(taker);
    }
    let mut is_over = false;
    while !is_over {
        source.borrow_mut().acknowledge()?;
        for taker in &mut takers {
            is_over = round(taker)?;
        }
    }
    takers.iter().try_for_each(|taker| taker.commit(&[]))
}

impl<R: Read> Taker<'_, R> {
    fn round(
        &mut self,
        slots: &SlotSet,
        dates: ClockReading,
        intake: &mut impl Intake,
    ) -> Result<RoundEnd> {
        let (files, dataset) = (self.files, &self.dataset);
        let mut take = |updates: &[Sent]| {
            let is_asked_for = |(_, entry): &Sent| slots.has_key(entry.key.key());
            ensure!(updates.iter().all(is_asked_for), "a key of another slot has come");
            let stored =
                updates.iter().filter(|(it, _)| matches!(it, Update::Used | Update::Retimed));
            intake.admit(stored.map(|(_, entry)| u64::from(entry.key.weight())).sum())?;
            let now = files.live.factory.log_date();
            let logged: Vec<_> = updates.iter().flat_map(|it| as_logged(it, dates, now)).collect();
            commit(files, dataset, &logged, now)
        };
        let taken = self.reader.updates(|updates: Vec<Sent>| {
            let with_tags = |(update, mut entry): Sent| {
                if let Some(list) = entry.tags.take() {
                    entry.key = entry.key.with_tags(list.tags());
                }
                (update, entry)
            };
            let updates: Vec<_> = updates.into_iter().map(with_tags).collect();
            updates
                .chunks(STEP)
                .try_for_each(&mut take)
                .map_err(|it| io::Error::other(format!("{it:#}")))
        });
        Ok(taken?)
    }

    fn take_limits(&self, limits: Option<Limits>) -> Result<()> {
        let Some(limits) = limits.filter(|&it| it != self.dataset.target_limits()) else {
            return Ok(());
        };
        self.files.live.factory.note_resize(limits.into());
        self.commit(&[Logged::Change(resize_change(limits))])
    }

    fn commit(&self, entries: &[Logged<'_>]) -> Result<()> {
        commit(self.files, &self.dataset, entries, self.files.live.factory.log_date())
    }
}

type Sent = (Update, SnapshotEntry<Record, ()>);

fn commit(
    files: &Files,
    dataset: &Arc<Dataset>,
    entries: &[Logged<'_>],
    now: ClockReading,
) -> Result<()> {
    commit_taken(files, entries, now).context("the entries cannot be stored")?;
    ensure!(Arc::ptr_eq(dataset, &files.live.dataset()), "a restore replaced the cache meanwhile");
    Ok(())
}

/// `now` gives the dates of this node's own log.
fn as_logged(
    (update, entry): &Sent,
    dates: ClockReading,
    now: ClockReading,
) -> impl Iterator<Item = Logged<'_>> {
    let (record, key) = (&entry.key, entry.key.key());
    let change = match (update, dates.to_deadline(entry.expires_at)) {
        (Update::Read, _) => Logged::Read(key),
        (Update::Removed, _) | (_, None) => Logged::Change(Change::Remove { key }),
        (_, Some(deadline)) => {
            Logged::Change(record.put_change(deadline, *update == Update::Retimed, now))
        }
    };
    let history = entry.hint.map(|hint| Logged::History { key, hint: hint.to_bits() as u8 });
    [change].into_iter().chain(history)
}
