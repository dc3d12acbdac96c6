//! A server's caches side by side, for `cache list` and `stats`.

use std::time::Duration;

use serde_json::{Value, json};

use super::escape::escape;
use super::format::{percent, table};
use crate::rpc::proto::CacheInfo;
use crate::units::{count, size};

fn hit_rate(cache: &CacheInfo) -> f64 {
    cache.hits() as f64 / cache.hits().saturating_add(cache.misses()).max(1) as f64
}

fn default_ttl(cache: &CacheInfo) -> Option<Duration> {
    cache.default_ttl?.try_into().ok()
}

pub(crate) fn cache_json(cache: &CacheInfo) -> Value {
    json!({
        "name": cache.name, "size": cache.size, "max_capacity": cache.max_capacity,
        "used_bytes": cache.used_bytes, "max_bytes": cache.max_bytes, "fullness": cache.fullness,
        "policy": cache.policy, "default_ttl_seconds": default_ttl(cache).map(|it| it.as_secs_f64()),
        "hits": cache.hits, "misses": cache.misses, "hit_rate": hit_rate(cache),
        "writes": cache.writes, "evictions": cache.evictions, "failing": cache.failing,
    })
}

pub(crate) fn caches_json(caches: &[CacheInfo]) -> Value {
    caches.iter().map(cache_json).collect()
}

pub(crate) fn caches_table(caches: &[CacheInfo]) -> String {
    let row = |cache: &CacheInfo| {
        vec![
            escape(&cache.name).into_owned(),
            count(cache.size()),
            size(cache.used_bytes()),
            size(cache.max_bytes()),
            percent(cache.fullness()),
            percent(hit_rate(cache)),
            count(cache.evictions()),
            escape(&cache.policy).into_owned(),
            default_ttl(cache)
                .map_or("none".into(), |it| humantime::format_duration(it).to_string()),
            if cache.failing() { "failing" } else { "ok" }.into(),
        ]
    };
    let header = [
        "cache",
        "entries",
        "used",
        "max_bytes",
        "full",
        "hit_rate",
        "evictions",
        "policy",
        "ttl",
        "health",
    ];
    table(&header, &[1, 2, 3, 4, 5, 6], caches.iter().map(row))
}

/// Each cache over several nodes: its sums, and its fullness on the fullest.
pub(crate) fn sum_caches(all: impl IntoIterator<Item = CacheInfo>) -> Vec<CacheInfo> {
    let mut sums = Vec::<CacheInfo>::new();
    for cache in all {
        let Some(sum) = sums.iter_mut().find(|sum| sum.name == cache.name) else {
            sums.push(cache);
            continue;
        };
        for (sum, part) in [
            (&mut sum.size, cache.size),
            (&mut sum.max_capacity, cache.max_capacity),
            (&mut sum.used_bytes, cache.used_bytes),
            (&mut sum.max_bytes, cache.max_bytes),
            (&mut sum.hits, cache.hits),
            (&mut sum.misses, cache.misses),
            (&mut sum.writes, cache.writes),
            (&mut sum.evictions, cache.evictions),
        ] {
            *sum = sum.zip(part).map(|(sum, part)| sum.saturating_add(part));
        }
        sum.fullness = Some(sum.fullness().max(cache.fullness()));
        sum.failing = Some(sum.failing() || cache.failing());
    }
    sums
}
