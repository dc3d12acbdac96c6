//! kill -9 at random moments under writes, snapshots and resizes, checked against what was
//! acknowledged. `WARMCACHE_KILLS` sets the number of rounds.

use std::time::Duration;

use futures_util::future::join_all;
use rand::prelude::*;

use crate::harness::{Server, Site, get, put};
use crate::proto::{self, entry::Payload};

const WRITERS: usize = 4;
const KEYS_EACH: usize = 20;

/// The value's version, and whether it has a TTL.
type Held = Option<(u64, bool)>;

/// Owns its keys, so their history is its own: all acknowledged, but for one change in doubt.
struct Writer {
    id: usize,
    acknowledged: Vec<Held>,
    if_applied: Vec<Held>,
    changes: u64,
    random: StdRng,
}

impl Writer {
    fn key(&self, index: usize) -> String {
        format!("{}/{index}", self.id)
    }

    async fn write_until_killed(&mut self, server: &Server) {
        let (mut cache, mut admin) = (server.cache(), server.admin());
        loop {
            let index = self.random.random_range(0..KEYS_EACH);
            let (key, next) = (self.key(index), &mut self.if_applied);
            self.changes += 1;
            let answer = match self.random.random_range(0..100) {
                0 => {
                    next.fill(None);
                    let prefix = format!("{}/", self.id);
                    admin
                        .clear(proto::ClearRequest { prefix, ..Default::default() })
                        .await
                        .map(drop)
                }
                1..20 => {
                    next[index] = None;
                    cache.remove(proto::RemoveRequest { key, ..Default::default() }).await.map(drop)
                }
                20..30 => {
                    next[index] = next[index].map(|(version, _)| (version, true));
                    let ttl = Some(prost_types::Duration { seconds: 86_400, nanos: 0 });
                    cache.set_ttl(proto::SetTtlRequest { key, ttl }).await.map(drop)
                }
                _ => {
                    next[index] = Some((self.changes, false));
                    let padding = self.random.random_range(0..6000);
                    cache
                        .put(put(&key, format!("{}{}", self.changes, " ".repeat(padding))))
                        .await
                        .map(drop)
                }
            };
            if unless_killed(server, answer).is_none() {
                return;
            }
            self.acknowledged.clone_from(&self.if_applied);
        }
    }

    async fn check(&mut self, server: &Server, round: u32) {
        let (mut cache, mut found) = (server.cache(), Vec::new());
        for index in 0..KEYS_EACH {
            let request = proto::GetRequest { as_text: true, ..get(&self.key(index)) };
            found.push(cache.get(request).await.unwrap().into_inner().entry.map(|entry| {
                let Some(Payload::Text(text)) = entry.payload else { panic!("not text") };
                (text.trim().parse().unwrap(), entry.ttl.is_some())
            }));
        }
        let Self { acknowledged, if_applied, .. } = self;
        assert!(
            found == *acknowledged || found == *if_applied,
            "round {round}: {found:?}, not {acknowledged:?}\n{}",
            server.log()
        );
        (*acknowledged, *if_applied) = (found.clone(), found);
    }
}

/// Counts the capacity up, far above the keys in use, so that nothing is evicted.
async fn administer_until_killed(server: &Server, capacity: &mut u64) {
    let mut admin = server.admin();
    loop {
        let resize =
            proto::SetMaxCapacityRequest { max_capacity: Some(*capacity + 1), max_bytes: None };
        if unless_killed(server, admin.set_max_capacity(resize).await).is_none() {
            return;
        }
        *capacity += 1;
        if unless_killed(server, admin.save_snapshot(proto::SaveSnapshotRequest {}).await).is_none()
        {
            return;
        }
    }
}

/// The answer to a call, which may fail only because of the kill.
#[track_caller]
pub fn unless_killed<T>(server: &Server, answer: Result<T, tonic::Status>) -> Option<T> {
    answer.inspect_err(|status| assert!(server.was_sent_kill(), "before the kill: {status}")).ok()
}

pub fn kills() -> u32 {
    std::env::var("WARMCACHE_KILLS").map_or(25, |kills| kills.parse().unwrap())
}

pub async fn restart(site: &Site, flags: &str, random: &mut StdRng) -> Server {
    let mode = ["write", "fsync"].choose(random).unwrap();
    let flags = format!("{flags} --journal {mode} --snapshot-interval 20ms --snapshot-keep 2");
    if random.random_ratio(1, 5) {
        // Killed while it recovers, or soon after.
        let _starting = site.launch(&flags);
        tokio::time::sleep(Duration::from_micros(random.random_range(0..15_000))).await;
    }
    let server = site.serve(&flags);
    assert!(!server.log().contains("ERROR"), "{}", server.log());
    server
}

pub async fn kill_soon(server: &Server, random: &mut StdRng) {
    tokio::time::sleep(Duration::from_micros(random.random_range(0..120_000))).await;
    server.signal("KILL");
    // What it found wrong with its own files while it ran.
    assert!(!server.log().contains("ERROR"), "{}", server.log());
}

#[tokio::test]
async fn no_acknowledged_change_is_lost_to_kill_9() {
    let kills = kills();
    let (site, mut random, mut capacity) = (Site::new(), StdRng::seed_from_u64(9), 1_000_000);
    let writer = |id| Writer {
        id,
        acknowledged: vec![None; KEYS_EACH],
        if_applied: vec![None; KEYS_EACH],
        changes: 0,
        random: StdRng::seed_from_u64(id as u64),
    };
    let mut writers: Vec<_> = (0..WRITERS).map(writer).collect();
    for round in 0..=kills {
        let server = restart(&site, "", &mut random).await;
        join_all(writers.iter_mut().map(|writer| writer.check(&server, round))).await;
        let found = server.stats()["max_capacity"].as_u64().unwrap();
        assert!(
            (capacity..=capacity + 1).contains(&found),
            "round {round}: {found}, not {capacity}"
        );
        capacity = found;

        let kill = kill_soon(&server, &mut random);
        let writing = join_all(writers.iter_mut().map(|writer| writer.write_until_killed(&server)));
        tokio::join!(writing, administer_until_killed(&server, &mut capacity), kill);
    }
    let changes: u64 = writers.iter().map(|writer| writer.changes).sum();
    println!("{kills} kills, {changes} changes, {} resizes", capacity - 1_000_000);
    assert!(changes > 5 * u64::from(kills) && capacity > 1_000_000);
}
