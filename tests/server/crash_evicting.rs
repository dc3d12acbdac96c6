//! The kill -9 loop on a cache that evicts, with batches of conditional puts. Any key may be
//! evicted, but the latest must be there, none may be stale, and none may return once found absent.

use std::cell::Cell;

use futures_util::future::join_all;
use rand::prelude::*;

use crate::crash::{kill_soon, kills, restart, unless_killed};
use crate::harness::{Server, Site, get, put};
use crate::proto::{self, condition::Kind, entry::Payload};

const WRITERS: usize = 3;
const KEYS_EACH: usize = 20;
const CAPACITY: usize = 36;
const MAX_BATCH: usize = 4;
/// These are safe, even if each writer has a batch unanswered and another answered out of turn.
const LATEST_PUTS: u64 = (CAPACITY - 2 * WRITERS * MAX_BATCH) as u64 / 2;

#[derive(Default)]
struct Key {
    /// As last acknowledged. It may have been evicted since.
    value: Option<String>,
    /// Its place among all the acknowledged puts of this round.
    put_number: Option<u64>,
    in_doubt: Vec<String>,
}

/// Owns its keys, so their history is its own.
struct Writer {
    id: usize,
    keys: Vec<Key>,
    puts: u64,
    found_evicted: u64,
    random: StdRng,
}

fn text(entry: Option<proto::Entry>) -> Option<String> {
    let Some(Payload::Value(bytes)) = entry?.payload else { panic!("not bytes") };
    Some(String::from_utf8(bytes.into()).unwrap())
}

impl Writer {
    fn random_put(&mut self) -> (usize, String, proto::PutRequest) {
        let index = self.random.random_range(0..KEYS_EACH);
        self.puts += 1;
        let (key, value) = (&mut self.keys[index], self.puts.to_string());
        let kind = match self.random.random_range(0..4) {
            0 => Some(Kind::Absent(true)),
            1 => Some(Kind::Present(true)),
            2 => key.value.clone().map(Kind::EqualsText),
            _ => None,
        };
        key.in_doubt.push(value.clone());
        let request = proto::PutRequest {
            condition: kind.map(|kind| proto::Condition { kind: Some(kind) }),
            return_previous: true,
            ..put(&format!("{}/{index}", self.id), value.clone())
        };
        (index, value, request)
    }

    async fn write_until_killed(&mut self, server: &Server, stored: &Cell<u64>) {
        let mut cache = server.cache();
        loop {
            let len = self.random.random_range(1..=MAX_BATCH);
            let batch: Vec<_> = (0..len).map(|_| self.random_put()).collect();
            let puts = batch.iter().map(|(.., put)| put.clone()).collect();
            let answer = cache.batch_put(proto::BatchPutRequest { puts }).await;
            let Some(reply) = unless_killed(server, answer) else { return };
            for ((index, value, put), result) in batch.into_iter().zip(reply.into_inner().results) {
                let (key, previous) = (&mut self.keys[index], text(result.previous));
                assert!(previous.is_none() || previous == key.value, "{}", put.key);
                let is_met = match put.condition.and_then(|condition| condition.kind) {
                    None => true,
                    Some(Kind::Absent(_)) => previous.is_none(),
                    Some(Kind::EqualsText(expected)) => previous == Some(expected),
                    Some(_) => previous.is_some(),
                };
                assert_eq!(result.stored, is_met, "{}", put.key);
                self.found_evicted += u64::from(previous != key.value);
                key.in_doubt.clear();
                key.value = previous;
                if result.stored {
                    stored.set(stored.get() + 1);
                    (key.value, key.put_number) = (Some(value), Some(stored.get()));
                }
            }
        }
    }

    async fn check(&mut self, server: &Server, stored: u64) {
        let mut cache = server.cache();
        for (index, key) in self.keys.iter_mut().enumerate() {
            let request = proto::GetRequest { peek: true, ..get(&format!("{}/{index}", self.id)) };
            let found = text(cache.get(request).await.unwrap().into_inner().entry);
            let is_latest = key.put_number.take().is_some_and(|it| it + LATEST_PUTS > stored);
            let is_right = match &found {
                Some(value) => found == key.value || key.in_doubt.contains(value),
                None => !is_latest,
            };
            assert!(
                is_right,
                "{}/{index}: {found:?}, not {:?}\n{}",
                self.id,
                key.value,
                server.log()
            );
            *key = Key { value: found, ..Key::default() };
        }
    }
}

#[tokio::test]
async fn a_full_cache_with_conditional_writes_is_never_stale_after_kill_9() {
    let (site, mut random, stored) = (Site::new(), StdRng::seed_from_u64(9), Cell::new(0));
    let writer = |id| Writer {
        id,
        keys: (0..KEYS_EACH).map(|_| Key::default()).collect(),
        puts: 0,
        found_evicted: 0,
        random: StdRng::seed_from_u64(id as u64),
    };
    let mut writers: Vec<_> = (0..WRITERS).map(writer).collect();
    for _ in 0..=kills() {
        let server = restart(&site, &format!("--max-capacity {CAPACITY}"), &mut random).await;
        join_all(writers.iter_mut().map(|writer| writer.check(&server, stored.get()))).await;
        let writing = writers.iter_mut().map(|writer| writer.write_until_killed(&server, &stored));
        tokio::join!(join_all(writing), kill_soon(&server, &mut random));
    }
    let evicted: u64 = writers.iter().map(|writer| writer.found_evicted).sum();
    println!("{} kills, {} puts stored, {evicted} keys found evicted", kills(), stored.get());
    assert!(evicted > kills().into());
}
