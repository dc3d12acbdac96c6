//! Joining the shards' replies into the cluster's.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use crate::cache_name::DEFAULT_CACHE;
use crate::rpc::proto::*;
use crate::server::grpc::shards::Answer;

/// `None` if all are.
pub(super) fn sum(counts: impl IntoIterator<Item = Option<u64>>) -> Option<u64> {
    counts.into_iter().flatten().reduce(u64::saturating_add)
}

fn ratio(part: Option<u64>, whole: Option<u64>) -> f64 {
    part.unwrap_or(0) as f64 / whole.unwrap_or(0).max(1) as f64
}

fn nanos(time: Option<prost_types::Duration>) -> Option<(i64, i32)> {
    time.map(|time| (time.seconds, time.nanos))
}

/// What cannot be added up is that of the shard which stands worst.
pub(super) fn stats(all: Vec<GetStatsResponse>) -> GetStatsResponse {
    let of = |field: fn(&GetStatsResponse) -> Option<u64>| sum(all.iter().map(field));
    let fullest = all
        .iter()
        .max_by(|a, b| a.fullness().total_cmp(&b.fullness()))
        .cloned()
        .unwrap_or_default();
    let journals = || all.iter().filter_map(|it| it.journal.as_ref());
    let risk = |it: &&ShardInfo| (it.standby.is_empty(), it.coordinator_failing(), nanos(it.lag));
    GetStatsResponse {
        hits: of(|it| it.hits),
        misses: of(|it| it.misses),
        requests: of(|it| it.requests),
        evictions: of(|it| it.evictions),
        expirations: of(|it| it.expirations),
        null_hits: of(|it| it.null_hits),
        hit_rate: Some(ratio(of(|it| it.hits), of(|it| it.requests))),
        size: of(|it| it.size),
        max_capacity: of(|it| it.max_capacity),
        used_bytes: of(|it| it.used_bytes),
        max_bytes: of(|it| it.max_bytes),
        uptime: all.iter().map(|it| it.uptime).min_by_key(|&it| nanos(it)).flatten(),
        last_snapshot: snapshot(all.iter().map(|it| it.last_snapshot.clone())),
        last_snapshot_error: all
            .iter()
            .map(|it| it.last_snapshot_error.clone())
            .max()
            .unwrap_or_default(),
        writes: of(|it| it.writes),
        resident_bytes: of(|it| it.resident_bytes),
        memory_limit: of(|it| it.memory_limit),
        memory_ceiling_bytes: of(|it| it.memory_ceiling_bytes),
        shed_entries: of(|it| it.shed_entries),
        connections: of(|it| it.connections),
        journal: fullest.journal.clone().map(|journal| JournalInfo {
            size_bytes: sum(journals().map(|it| it.size_bytes)),
            failing: Some(journals().any(JournalInfo::failing)),
            ..journal
        }),
        oldest_entry_age: all
            .iter()
            .filter_map(|it| it.oldest_entry_age)
            .min_by_key(|&it| nanos(Some(it))),
        dropped_log_lines: of(|it| it.dropped_log_lines),
        // Each shard counts the same invalidation.
        invalidated_tags: all.iter().map(|it| it.invalidated_tags).max().flatten(),
        shard: all.iter().filter_map(|it| it.shard.as_ref()).max_by_key(risk).cloned(),
        shards: Some(all.len() as u32),
        forwards_to: String::new(),
        ..fullest
    }
}

pub(super) fn limits(all: Vec<SetMaxCapacityResponse>) -> SetMaxCapacityResponse {
    let of = |field: fn(&SetMaxCapacityResponse) -> Option<u64>| sum(all.iter().map(field));
    SetMaxCapacityResponse {
        evicted: None,
        size: of(|it| it.size),
        max_capacity: of(|it| it.max_capacity),
        max_bytes: of(|it| it.max_bytes),
    }
}

/// It has no name, and the date of the oldest. `None` unless every shard has one.
pub(super) fn snapshot(all: impl Iterator<Item = Option<SnapshotInfo>>) -> Option<SnapshotInfo> {
    let all: Vec<_> = all.collect::<Option<_>>()?;
    Some(SnapshotInfo {
        entries: sum(all.iter().map(|it| it.entries)),
        size_bytes: sum(all.iter().map(|it| it.size_bytes)),
        created_at: all
            .iter()
            .filter_map(|it| it.created_at)
            .min_by_key(|it| (it.seconds, it.nanos)),
        ..SnapshotInfo::default()
    })
}

pub(super) fn snapshots(all: Vec<Answer<ListSnapshotsResponse>>) -> ListSnapshotsResponse {
    let of_shard = |(name, listed): Answer<ListSnapshotsResponse>| {
        listed.snapshots.into_iter().map(move |it| SnapshotInfo { shard: Some(name.id), ..it })
    };
    let mut snapshots: Vec<_> = all.into_iter().flat_map(of_shard).collect();
    snapshots.sort_by_key(|it| Reverse(it.created_at.map(|at| (at.seconds, at.nanos))));
    ListSnapshotsResponse { snapshots }
}

/// Keys are spread at random, so each shard's curve is a sample of the same one.
pub(super) fn advice(all: Vec<GetSizingAdviceResponse>) -> GetSizingAdviceResponse {
    let (sampled_requests, capacity) =
        (sum(all.iter().map(|it| it.sampled_requests)), sum(all.iter().map(|it| it.capacity)));
    let poorest = all.iter().min_by_key(|it| it.points.len()).cloned().unwrap_or_default();
    let point = |index: usize| {
        let hits = all
            .iter()
            .map(|it| it.points[index].hit_rate() * ratio(it.sampled_requests, sampled_requests));
        SizingPoint {
            capacity: sum(all.iter().map(|it| it.points[index].capacity)),
            hit_rate: Some(hits.sum()),
        }
    };
    let points = (0..poorest.points.len()).map(point).collect();
    GetSizingAdviceResponse { points, sampled_requests, note: poorest.note, capacity }
}

pub(super) fn hot_keys(all: Vec<GetHotKeysResponse>, limit: u32) -> GetHotKeysResponse {
    let (sampled_requests, mut shares) =
        (sum(all.iter().map(|it| it.sampled_requests)), BTreeMap::<_, f64>::new());
    for shard in all {
        for hot in shard.keys {
            *shares.entry(hot.key).or_default() +=
                hot.share.unwrap_or(0.0) * ratio(shard.sampled_requests, sampled_requests);
        }
    }
    let mut keys: Vec<_> =
        shares.into_iter().map(|(key, share)| HotKey { key, share: Some(share) }).collect();
    keys.sort_by(|a, b| b.share().total_cmp(&a.share()));
    keys.truncate(limit as usize);
    GetHotKeysResponse { keys, sampled_requests }
}

pub(super) fn usage(all: Vec<GetUsageResponse>, limit: u32) -> GetUsageResponse {
    let (mut by_prefix, mut largest) = (BTreeMap::<_, Vec<_>>::new(), Vec::new());
    let (mut totals, mut others) = (Vec::new(), Vec::new());
    for shard in all {
        shard
            .prefixes
            .into_iter()
            .for_each(|it| by_prefix.entry(it.prefix.clone()).or_default().push(it));
        totals.extend(shard.total);
        others.extend(shard.others);
        largest.extend(shard.largest);
    }
    let mut prefixes: Vec<_> = by_prefix
        .into_iter()
        .map(|(prefix, same)| PrefixUsage { prefix, ..group(&same) })
        .collect();
    prefixes.sort_by_key(|it| Reverse(it.bytes));
    others.extend(prefixes.drain(prefixes.len().min(limit as usize)..));
    largest.sort_by_key(|it| Reverse(it.bytes));
    largest.truncate(limit as usize);
    let others = (!others.is_empty()).then(|| group(&others));
    GetUsageResponse { total: Some(group(&totals)), prefixes, others, largest }
}

fn group(all: &[PrefixUsage]) -> PrefixUsage {
    let sampled_gets = sum(all.iter().map(|it| it.sampled_gets));
    let hit_rates =
        all.iter().filter_map(|it| Some(it.hit_rate? * ratio(it.sampled_gets, sampled_gets)));
    PrefixUsage {
        prefix: String::new(),
        entries: sum(all.iter().map(|it| it.entries)),
        bytes: sum(all.iter().map(|it| it.bytes)),
        hit_rate: hit_rates.reduce(|a, b| a + b),
        sampled_gets,
    }
}

/// The default one, and then the others by name.
pub(super) fn caches(all: impl Iterator<Item = CacheInfo>) -> Vec<CacheInfo> {
    let mut by_name = BTreeMap::<_, Vec<_>>::new();
    all.for_each(|it| {
        by_name.entry((it.name != DEFAULT_CACHE, it.name.clone())).or_default().push(it)
    });
    let join = |same: Vec<CacheInfo>| {
        let of = |field: fn(&CacheInfo) -> Option<u64>| sum(same.iter().map(field));
        CacheInfo {
            size: of(|it| it.size),
            max_capacity: of(|it| it.max_capacity),
            used_bytes: of(|it| it.used_bytes),
            max_bytes: of(|it| it.max_bytes),
            fullness: same.iter().map(CacheInfo::fullness).reduce(f64::max),
            hits: of(|it| it.hits),
            misses: of(|it| it.misses),
            writes: of(|it| it.writes),
            evictions: of(|it| it.evictions),
            failing: Some(same.iter().any(CacheInfo::failing)),
            ..same[0].clone()
        }
    };
    by_name.into_values().map(join).collect()
}
