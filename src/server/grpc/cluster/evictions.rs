//! Estimating what a shrink would evict.

use std::collections::BTreeMap;

use http::request::Parts;
use tonic::Status;

use crate::cluster::{Record, SlotMove};
use crate::rpc::proto::{
    CacheInfo, GetStatsRequest, GetStatsResponse, ListCachesRequest, ListCachesResponse,
};
use crate::server::grpc::shards::{Each, ask_each, framed};
use crate::server::grpc::wire::Call;
use crate::server::role::Node;

pub(super) const LIST_CACHES: &str = "/warmcache.v1.AdminService/ListCaches";
const LIST: Each = Each::READ.of(LIST_CACHES);
const STATS: Each = Each::READ.of("/warmcache.v1.AdminService/GetStats");
/// About what a move's buffers take of a node's memory limit.
const MOVE_MEMORY: u64 = 4 << 20;

/// About how many entries and bytes will not fit where they move to.
pub(super) async fn evictions(
    node: &Node,
    call: &mut Call<'_>,
    head: &Parts,
    planned: &Record,
) -> Result<(u64, u64), Status> {
    let (list, stats) = (framed(&ListCachesRequest {}), framed(&GetStatsRequest {}));
    let caches = ask_each::<ListCachesResponse>(node, call, (head, LIST), list).await?;
    let stats = ask_each::<GetStatsResponse>(node, call, (head, STATS), stats).await?;
    let caches: BTreeMap<_, _> =
        caches.all()?.into_iter().map(|(name, it)| (name.id, it.caches)).collect();
    let (moves, mut evicted) = (planned.moves(), (0.0, 0.0));
    for (taker, stats) in stats.all()? {
        // The entries and the bytes that come for one cache.
        let incoming = |name: &str| {
            let of_move = |it: &SlotMove| {
                let cache = caches.get(&it.from)?.iter().find(|cache| cache.name == name)?;
                let share =
                    f64::from(it.slots.len()) / f64::from(planned.shard(it.from)?.slots.len());
                Some((share * cache.size() as f64, share * cache.used_bytes() as f64))
            };
            moves.iter().filter(|it| it.to == taker.id).filter_map(of_move).fold((0.0, 0.0), add)
        };
        let own = caches.get(&taker.id).map_or(&[][..], Vec::as_slice);
        let room = stats
            .memory_ceiling_bytes
            .map(|ceiling| ceiling.saturating_sub(stats.used_bytes() + MOVE_MEMORY) as f64);
        evicted =
            add(evicted, excess(own.iter().map(|cache| (cache, incoming(&cache.name))), room));
    }
    Ok((evicted.0.round() as u64, evicted.1.round() as u64))
}

fn add(a: (f64, f64), b: (f64, f64)) -> (f64, f64) {
    (a.0 + b.0, a.1 + b.1)
}

/// For one shard's caches, each with what comes for it. `room` is the bytes that its memory limit has left.
fn excess<'a>(
    caches: impl Iterator<Item = (&'a CacheInfo, (f64, f64))>,
    room: Option<f64>,
) -> (f64, f64) {
    let (mut evicted, mut kept, mut growth) = ((0.0, 0.0), (0.0, 0.0), 0.0);
    for (cache, incoming) in caches {
        let (entries, bytes) = add((cache.size() as f64, cache.used_bytes() as f64), incoming);
        let fits =
            (cache.max_capacity() as f64 / entries).min(cache.max_bytes() as f64 / bytes).min(1.0);
        (evicted, kept) = (
            add(evicted, ((1.0 - fits) * entries, (1.0 - fits) * bytes)),
            add(kept, (fits * entries, fits * bytes)),
        );
        growth += fits * bytes - cache.used_bytes() as f64;
    }
    let shed = room.map_or(0.0, |room| (growth - room).max(0.0));
    add(evicted, (shed * kept.0 / kept.1.max(1.0), shed))
}
