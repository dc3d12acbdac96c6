//! Doing to a dataset what another node says: a standby's primary, or a shard that gives it slots.
//! No caller uses those keys meanwhile.

use std::num::NonZeroU32;
use std::sync::Arc;
use std::thread;

use super::change_log::Logged;
use super::changed_keys::Change as Noted;
use super::dataset::Dataset;
use super::execute::store;
use super::live::Live;
use super::ops::{Entry, KeyFilter};
use super::record::Record;
use crate::cache::{ClockReading, KeyHash, Limits, PolicyHint, PolicySummary, UnixNanos};
use crate::persist::journal::Change;
use crate::persist::tags::{TagList, Tags};

/// How many entries are loaded ahead.
const GROUP: usize = 32;
/// Work on all of a cache with more entries than this would make the confirmation late.
const SMALL_CACHE: usize = 4096;

/// `dates` pairs this node's clock with the log's. The tags in `entries` must have been checked. With
/// `passes_on`, this node's own standby is told too.
pub(crate) fn follow_log(
    live: &Live,
    entries: &[Logged<'_>],
    dates: ClockReading,
    passes_on: bool,
) {
    let dataset = live.dataset();
    let (cache, mut logger) =
        (dataset.cache.raw(), passes_on.then(|| live.logger(&dataset)).flatten());
    for group in entries.chunks(GROUP) {
        let hashes: smallvec::SmallVec<[_; GROUP]> =
            group.iter().map(|entry| cache.hash(entry.key())).collect();
        hashes.iter().for_each(|&hash| cache.prefetch(hash));
        for (entry, hash) in group.iter().zip(hashes) {
            let follow = || follow_one(live, &dataset, (entry, hash), dates);
            match &mut logger {
                Some(logger) => logger.pass_on(entry, hash, follow),
                None => follow(),
            }
        }
    }
}

#[inline]
fn follow_one(
    live: &Live,
    dataset: &Arc<Dataset>,
    (entry, hash): (&Logged<'_>, KeyHash),
    dates: ClockReading,
) {
    let (cache, key) = (dataset.cache.raw(), entry.key());
    if !key.is_empty() {
        let is_read = matches!(entry, Logged::Read(_) | Logged::History { .. });
        live.factory.changed_keys.note_key(key, if is_read { Noted::Read } else { Noted::Written });
        dataset.clears.apply_to_keys(&dataset.cache, [key].into_iter());
        dataset.drop_if_invalidated(key, hash);
    }
    match *entry {
        Logged::Read(key) => cache.touch(hash, key),
        Logged::Extension { key, expires_at } => {
            let deadline = dates.to_deadline(Some(UnixNanos(expires_at)));
            deadline.inspect(|&deadline| _ = cache.set_deadline(hash, key, deadline));
        }
        Logged::Window(share) => cache.catch_up(None).follow(&PolicySummary {
            window_share: f64::from_bits(share),
            window_len: u64::MAX,
            protected_len: u64::MAX,
        }),
        Logged::History { key, hint } => {
            cache.adopt_history(hash, key, PolicyHint::from_bits(hint.into()));
        }
        Logged::Change(ref change) => apply(dataset, change, hash, dates),
        Logged::Cache(_) | Logged::Created(_) | Logged::Deleted => {}
    }
}

/// Whether its tags, if it has any, are as a node would have written them.
pub(crate) fn has_valid_tags(entry: &Logged<'_>) -> bool {
    match entry {
        Logged::Change(change) => change.tags().is_none_or(|tags| TagList::decode(tags).is_some()),
        _ => true,
    }
}

fn apply(dataset: &Arc<Dataset>, change: &Change<'_>, hash: KeyHash, dates: ClockReading) {
    let cache = dataset.cache.raw();
    let remove = |key| _ = cache.remove_if(hash, key, |_| true);
    let put = |key, value, expires_at: Option<u64>, tags, keeps_place| {
        let is_stored = dates.to_deadline(expires_at.map(UnixNanos)).is_some_and(|deadline| {
            keeps_place && cache.set_deadline(hash, key, deadline)
                || Record::new(key, value).is_some_and(|record| {
                    let record = record.with_tags(Tags(tags));
                    dataset.reclaim_invalidated(record.weight().into());
                    // A caller of a shard that is taking slots may be invalidating its tags.
                    let _lock = dataset.lock_key(key, hash);
                    store(dataset, Entry { record, deadline }, hash, |_| true).is_ok()
                })
        });
        if !is_stored {
            remove(key);
        }
    };
    match *change {
        Change::Put { key, value, expires_at } => put(key, value, expires_at, &[], false),
        Change::SetTtl { key, value, expires_at } => put(key, value, expires_at, &[], true),
        Change::Tagged { key, value, expires_at, tags, keeps_place } => {
            put(key, value, expires_at, tags, keeps_place);
        }
        Change::Remove { key } => remove(key),
        Change::Invalidate { .. } | Change::InvalidateIn { .. } => {
            dataset.repeat_invalidation(change);
        }
        Change::Clear { prefix, slot_count, ref slots } => {
            let slots = NonZeroU32::new(slot_count).map(|count| (count, slots.clone()));
            let clear = dataset.begin_clear(KeyFilter { prefix: prefix.into(), slots });
            finish(dataset, move |dataset| _ = dataset.finish_clear(&clear));
        }
        Change::Resize { max_capacity, max_bytes } => {
            let limits = Limits { max_capacity: max_capacity.max(1), max_weight: max_bytes.max(1) };
            cache.set_target_limits(limits.into());
            finish(dataset, |dataset| {
                dataset.finish_removals();
                dataset.cache.raw().shrink_to_target();
            });
        }
    }
}

/// The slow half of a clear or a resize.
fn finish(dataset: &Arc<Dataset>, work: impl Fn(&Dataset) + Clone + Send + 'static) {
    let spawn = || {
        let (dataset, work) = (dataset.clone(), work.clone());
        thread::Builder::new().name("warmcache-remove".into()).spawn(move || work(&dataset))
    };
    if dataset.len() <= SMALL_CACHE || spawn().is_err() {
        work(dataset);
    }
}
