//! Building a cache from a snapshot: its entries, and then any rounds of updates that follow them.

use std::cell::Cell;
use std::hash::{BuildHasher, Hash};
use std::io::Read;

use serde::de::DeserializeOwned;

use super::intake::LARGE_BLOCK;
use super::layout::{Header, RoundEnd, SnapshotEntry, decode_update};
use super::read::Reader;
use crate::cache::{
    Cache, CacheBuilder, Clock, ClockReading, Expiry, LimitChange, Limits, Unallocated, UnixNanos,
    Update,
};
use crate::persist::error::SnapshotError;

/// About what an entry takes in memory beyond its bytes in the file.
const ENTRY_COST: usize = 64;

impl<R: Read> Reader<R> {
    /// Builds a cache of the entries, with the snapshot's limits and policy wherever `builder` has
    /// none. For expiry, the time now counts as at least `not_before` and the snapshot's own time.
    pub fn into_cache<K, V, S>(
        mut self,
        builder: CacheBuilder<K, V, S>,
        not_before: UnixNanos,
    ) -> Result<Cache<K, V, S>, SnapshotError>
    where
        K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
        V: DeserializeOwned + Send + Sync + 'static,
        S: BuildHasher + Sync,
    {
        let not_before = not_before.max(self.header.created_at);
        let cache = self.load(builder, |clock| clock.reading().not_before(not_before), None)?;
        self.check_end()?;
        Ok(cache)
    }

    /// As [`Self::into_cache`], for a snapshot that is still being written. `now` pairs this clock
    /// with the writer's. `on_round` is called before each round, once all earlier data is applied.
    /// Returns the header as the last round leaves it.
    pub fn follow<K, V, S>(
        mut self,
        builder: CacheBuilder<K, V, S>,
        now: ClockReading,
        on_round: &mut dyn FnMut(&mut R) -> std::io::Result<()>,
    ) -> Result<(Cache<K, V, S>, Header), SnapshotError>
    where
        K: Hash + Eq + DeserializeOwned + Send + Sync + 'static,
        V: DeserializeOwned + Send + Sync + 'static,
        S: BuildHasher + Sync,
    {
        Ok((self.load(builder, |_| now, Some(on_round))?, self.header))
    }

    #[allow(clippy::type_complexity)]
    fn load<K, V, S>(
        &mut self,
        builder: CacheBuilder<K, V, S>,
        now: impl FnOnce(&Clock) -> ClockReading,
        mut on_round: Option<&mut dyn FnMut(&mut R) -> std::io::Result<()>>,
    ) -> Result<Cache<K, V, S>, SnapshotError>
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
        let is_weighed = builder.has_weigher();
        let limits = saved_limits(&header, own_limits, is_weighed)?;
        let cache = builder.build_with_defaults(
            limits,
            header.policy,
            header.encoding.unwrap_or_default(),
        )?;
        let now = now(cache.raw().clock());
        let prepare = |SnapshotEntry { key, value, expires_at, idle_until, hint }| {
            // An entry that has expired keeps its place for now, as a round may give it longer.
            let deadline = now.to_deadline(expires_at).or(has_rounds.then_some(now.now))?;
            let idle_until = now.to_deadline(idle_until)?;
            Some(cache.raw().prepare((key, value), Expiry { deadline, idle_until }, hint))
        };
        let mut load = cache.raw().bulk_load(header.window_share);
        self.first_entries(prepare, |entries| {
            entries.into_iter().flatten().for_each(|entry| load.push(entry));
            Ok(load.unallocated())
        })?;
        let mut room_check = self.room_check.take();
        room_check.as_mut().map(|room| room(load.unallocated(), 0)).transpose()?;
        let catch_up =
            load.finish().map_err(|_| SnapshotError::Decode("a key occurs twice".into()))?;

        // Skipping an update would leave a stale value, so evict older entries to make room for it.
        // Only for values, though: evicting scattered entries frees little, and reads add nothing.
        let stored = Cell::new(0);
        let mut make_room = |block_len: usize| {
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
        let mut is_over = !has_rounds;
        while !is_over {
            on_round.as_mut().map_or(Ok(()), |on_round| on_round(self.source()))?;
            let RoundEnd { summary, is_last } = self.round(&mut make_room, |mut fields| {
                while !fields.rest.is_empty() {
                    let before = fields.rest.len();
                    let (update, entry) = decode_update(&mut fields)?;
                    if matches!(update, Update::Used) {
                        stored.set(stored.get() + before - fields.rest.len() + ENTRY_COST);
                    }
                    prepare(entry).into_iter().for_each(|entry| catch_up.apply(update, entry));
                }
                Ok(())
            })?;
            summary.policy.inspect(|policy| catch_up.follow(policy));
            self.header.update(&summary);
            is_over = is_last;
        }
        // Callers are waiting during a hand-over, so there the reaper drops expired entries later.
        if has_rounds && on_round.is_none() {
            catch_up.drop_expired();
        }
        catch_up.finish(saved_limits(&self.header, own_limits, is_weighed)?.changed(own_limits));
        if has_rounds {
            cache.raw().reset_stats();
        }
        Ok(cache)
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
