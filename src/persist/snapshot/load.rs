//! Building a cache from a snapshot: its entries, and then any rounds of updates that follow them.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash};
use std::io::Read;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::intake::LARGE_BLOCK;
use super::layout::{Header, RoundEnd, SnapshotEntry, decode_update};
use super::read::Reader;
use crate::cache::{
    Cache, CacheBuilder, Clock, ClockReading, Expiry, KeyHash, LimitChange, Limits, Listener,
    Prepared, Unallocated, UnixNanos, Update,
};
use crate::persist::error::SnapshotError;
use crate::persist::tags::Tags;

/// About what an entry takes in memory beyond its bytes in the file.
const ENTRY_COST: usize = 64;

/// Takes the tags of the entries that are loaded. A load without one leaves them out.
pub(crate) trait TagKeeper<K>: Send + Sync {
    fn attach(&self, key: K, tags: Tags<'_>, hash: KeyHash) -> K;
    /// Hears of each key that is not kept, with tags or without.
    fn forget(&self, key: &K);
}

/// A cache that has a snapshot's entries, and takes its rounds one by one.
pub(crate) struct Load<R, K, V, S> {
    reader: Reader<R>,
    target: Target<K, V, S>,
    own_limits: LimitChange,
    is_over: bool,
    /// The bytes that rounds have stored since the room was last checked.
    stored: Cell<usize>,
}

struct Target<K, V, S> {
    cache: Cache<K, V, S>,
    now: ClockReading,
    has_rounds: bool,
    tags: Option<Arc<dyn TagKeeper<K>>>,
    dropped: Option<Listener<K, V>>,
}

impl<R: Read> Reader<R> {
    /// Builds a cache of the entries, with the snapshot's limits and policy wherever `builder` has
    /// none. For expiry, the time now counts as at least `not_before` and the snapshot's own time.
    pub fn into_cache<K, V, S>(
        self,
        builder: CacheBuilder<K, V, S>,
        tags: Option<Arc<dyn TagKeeper<K>>>,
        not_before: UnixNanos,
    ) -> Result<Cache<K, V, S>, SnapshotError>
    where
        K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
        V: DeserializeOwned + Send + Sync + 'static,
        S: BuildHasher + Sync,
    {
        let not_before = not_before.max(self.header.created_at);
        let mut load = self.begin(builder, tags, |clock| clock.reading().not_before(not_before))?;
        while !load.is_over {
            load.round()?;
        }
        load.reader.check_end()?;
        // Not in `finish`, since callers wait for that during a hand-over. The reaper does it there.
        if load.target.has_rounds {
            load.target.cache.raw().catch_up(load.target.dropped.as_ref()).drop_expired();
        }
        Ok(load.finish()?.0)
    }

    /// Takes the entries that come before any rounds. `now` pairs the cache's clock with a date.
    pub fn begin<K, V, S>(
        mut self,
        builder: CacheBuilder<K, V, S>,
        tags: Option<Arc<dyn TagKeeper<K>>>,
        now: impl FnOnce(&Clock) -> ClockReading,
    ) -> Result<Load<R, K, V, S>, SnapshotError>
    where
        K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
        V: DeserializeOwned + Send + Sync + 'static,
        S: BuildHasher + Sync,
    {
        let (header, has_rounds, own_limits) =
            (self.header, self.has_rounds(), builder.own_limits());
        own_limits.check()?;
        let builder = match has_rounds {
            true => builder.limits(limits_while_following(own_limits, header.limits).into()),
            false => builder,
        };
        let limits = saved_limits(&header, own_limits, builder.has_weigher())?;
        let cache = builder.build_with_defaults(
            limits,
            header.policy,
            header.encoding.unwrap_or_default(),
        )?;
        let dropped =
            tags.clone().map(|tags| Arc::new(move |key: &K, _: &V, _| tags.forget(key)) as _);
        let target = Target { now: now(cache.raw().clock()), cache, has_rounds, tags, dropped };
        let mut load = target.cache.raw().bulk_load(header.window_share, target.dropped.as_ref());
        self.first_entries(
            |entry| target.prepare(entry),
            |entries| {
                entries.into_iter().flatten().for_each(|entry| load.push(entry));
                Ok(load.unallocated())
            },
        )?;
        self.room_check.as_mut().map(|room| room(load.unallocated(), 0)).transpose()?;
        load.finish().map_err(|_| SnapshotError::Decode("a key occurs twice".into()))?;
        Ok(Load { reader: self, target, own_limits, is_over: !has_rounds, stored: Cell::new(0) })
    }
}

impl<K, V, S> Target<K, V, S>
where
    K: Hash + Eq + Send + Sync + 'static,
    S: BuildHasher,
{
    /// `None` if it has expired.
    #[inline]
    fn prepare(&self, entry: SnapshotEntry<K, V>) -> Option<Prepared<K, V>> {
        let SnapshotEntry { mut key, value, expires_at, idle_until, hint, tags } = entry;
        // An entry that has expired keeps its place for now, as a round may give it longer.
        let deadline =
            self.now.to_deadline(expires_at).or(self.has_rounds.then_some(self.now.now))?;
        let idle_until = self.now.to_deadline(idle_until)?;
        let hash = self.cache.raw().hash(&key);
        if let Some((list, keeper)) = tags.zip(self.tags.as_ref()) {
            key = keeper.attach(key, list.tags(), hash);
        }
        Some(self.cache.raw().prepare(hash, (key, value), Expiry { deadline, idle_until }, hint))
    }
}

impl<R: Read, K, V, S> Load<R, K, V, S>
where
    K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
    V: DeserializeOwned + Send + Sync + 'static,
    S: BuildHasher,
{
    /// Whether it has taken the last round, or there are none.
    pub fn is_over(&self) -> bool {
        self.is_over
    }

    pub fn cache(&self) -> &Cache<K, V, S> {
        &self.target.cache
    }

    pub fn round(&mut self) -> Result<(), SnapshotError> {
        let Self { reader, target, stored, .. } = self;
        let (cache, mut room_check) = (&target.cache, reader.room_check.take());
        let catch_up = cache.raw().catch_up(target.dropped.as_ref());
        // Skipping an update would leave a stale value, so evict older entries to make room for it.
        // Only for values, though: evicting scattered entries frees little, and reads add nothing.
        let make_room = |block_len: usize| {
            let Some(room) = &mut room_check else { return Ok(()) };
            let loaded = Unallocated { bytes: 0, listing_bytes: cache.raw().listing_size() };
            let left = room(loaded, block_len as u64)?;
            let large_value = if block_len > LARGE_BLOCK { block_len } else { 0 };
            let growth = (left + block_len as i64).max(-2 * (stored.take() + large_value) as i64);
            cache.raw().set_weight_ceiling(cache.weight().saturating_add_signed(growth));
            if left < 0 {
                catch_up.evict_excess();
                // The check also returns the freed memory to the system.
                room(loaded, block_len as u64)?;
            }
            Ok(())
        };
        let RoundEnd { summary, is_last } = reader.round(make_room, |mut fields| {
            while !fields.rest.is_empty() {
                let before = fields.rest.len();
                let (update, entry) = decode_update(&mut fields)?;
                if matches!(update, Update::Used) {
                    stored.set(stored.get() + before - fields.rest.len() + ENTRY_COST);
                }
                target.prepare(entry).into_iter().for_each(|entry| catch_up.apply(update, entry));
            }
            Ok(())
        })?;
        summary.policy.inspect(|policy| catch_up.follow(policy));
        reader.header.update(&summary);
        (reader.room_check, self.is_over) = (room_check, is_last);
        Ok(())
    }

    /// With the header as the last round has left it.
    pub fn finish(self) -> Result<(Cache<K, V, S>, Header), SnapshotError> {
        let Target { cache, has_rounds, dropped, .. } = self.target;
        let (header, own) = (self.reader.header, self.own_limits);
        let limits = saved_limits(&header, own, cache.raw().has_weigher())?.changed(own);
        cache.raw().catch_up(dropped.as_ref()).finish(limits);
        if has_rounds {
            cache.raw().reset_stats();
        }
        Ok((cache, header))
    }
}

/// The header's limits, as far as a cache with or without a weigher can keep them.
fn saved_limits(
    header: &Header,
    own: LimitChange,
    is_weighed: bool,
) -> Result<Limits, SnapshotError> {
    if is_weighed || !header.weighed {
        return Ok(header.limits);
    }
    // A file of version 1 or 2 with an entry limit loads without a weigher: programs rely on that.
    let loaded_before =
        header.encoding.is_none() && header.limits.max_capacity != Limits::UNLIMITED;
    let relies_on_saved =
        own.max_capacity.is_none() && header.limits.max_weight != Limits::UNLIMITED;
    if own.max_weight.is_some_and(|limit| limit != Limits::UNLIMITED)
        || relies_on_saved && !loaded_before
    {
        return Err(SnapshotError::NeedsWeigher);
    }
    Ok(Limits { max_weight: Limits::UNLIMITED, ..header.limits })
}

/// The rounds carry the original's evictions, and between rounds a copy can hold a little more than
/// the original did. So the copy applies only those of its limits that are tighter.
fn limits_while_following(own: LimitChange, original: Limits) -> Limits {
    let tighter = |own: Option<u64>, original| own.filter(|&own| own < original);
    Limits {
        max_capacity: tighter(own.max_capacity, original.max_capacity).unwrap_or(Limits::UNLIMITED),
        max_weight: tighter(own.max_weight, original.max_weight).unwrap_or(Limits::UNLIMITED),
    }
}
