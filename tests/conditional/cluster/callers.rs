//! Callers that share a few keys, and note all that they see.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicI64, AtomicU64, Ordering::SeqCst};
use std::time::{Duration, Instant};

use futures_util::future::try_join_all;
use rand::prelude::*;
use tokio::task::JoinHandle;
use warmcache::client::{Client, Entry, Error, PutOptions};

use super::history::{Call, Operation, is_linearizable};
use super::lab::{NODES, address, all_addresses};
use crate::harness::{client, eventually};

/// Of each this many keys, the last is a counter.
const KEYS: usize = 4;

pub struct Callers {
    shared: Arc<Shared>,
    tasks: Vec<JoinHandle<Seen>>,
}

struct Shared {
    prefix: String,
    keys: usize,
    next_value: AtomicI64,
    /// Of the callers who know all the nodes.
    acknowledged: AtomicU64,
    is_over: AtomicBool,
}

#[derive(Default)]
pub struct Seen {
    /// With the index of its key.
    calls: Vec<(usize, Call)>,
    /// Of the callers who know all the nodes.
    pub failures: Vec<(Operation, Error)>,
}

impl Callers {
    /// Two know all the nodes. One more stays with each node, whatever that node has become.
    pub async fn start(seed: u64) -> Self {
        Self::on_keys(KEYS, seed).await
    }

    /// At most ten, or one would be another's prefix.
    pub async fn on_keys(keys: usize, seed: u64) -> Self {
        let (next_value, acknowledged, is_over) = Default::default();
        let shared = Arc::new(Shared {
            prefix: format!("{seed}:"),
            keys,
            next_value,
            acknowledged,
            is_over,
        });
        let patient = client(&all_addresses());
        let loyal =
            NODES.map(|node| client(&address(node)).with_timeout(Duration::from_millis(700)));
        let clients = [(patient.clone(), true), (patient, true)]
            .into_iter()
            .chain(loyal.map(|it| (it, false)));
        let spawn = |(index, (client, knows_all))| {
            let random = SmallRng::seed_from_u64(seed * 8 + index as u64);
            tokio::spawn(run(shared.clone(), client, knows_all, random))
        };
        let this = Self { tasks: clients.enumerate().map(spawn).collect(), shared };
        this.until_written().await;
        this
    }

    /// Waits until some more writes have been acknowledged.
    pub async fn until_written(&self) {
        let enough = self.shared.acknowledged.load(SeqCst) + 10;
        eventually("writes", async || self.shared.acknowledged.load(SeqCst) >= enough).await;
    }

    /// Checks each key's history, and gives the failures with the number of calls.
    pub async fn finish(self) -> (Vec<(Operation, Error)>, usize) {
        self.until_written().await;
        self.shared.is_over.store(true, SeqCst);
        let (all, mut count) = (try_join_all(self.tasks).await.unwrap(), 0);
        for key in 0..self.shared.keys {
            let of_key = all.iter().flat_map(|seen| &seen.calls).filter(|it| it.0 == key);
            let mut calls: Vec<_> = of_key.map(|it| it.1).collect();
            calls.sort_by_key(|call| call.began);
            count += calls.len();
            assert!(is_linearizable(&calls), "{}{key}:\n{}", self.shared.prefix, show(&calls));
        }
        (all.into_iter().flat_map(|seen| seen.failures).collect(), count)
    }
}

fn show(calls: &[Call]) -> String {
    let show = |it: &Call| {
        let since = |time: Instant| time - calls[0].began;
        format!("{:?} from {:?} to {:?}\n", it.operation, since(it.began), it.ended.map(since))
    };
    calls.iter().map(show).collect()
}

async fn run(shared: Arc<Shared>, client: Client, knows_all: bool, mut random: SmallRng) -> Seen {
    let mut seen = Seen::default();
    while !shared.is_over.load(SeqCst) {
        let (index, way) = (random.random_range(0..shared.keys), random.random_range(0..3));
        let intended = match random.random_range(0..10) {
            0..5 => Operation::Read(None),
            _ if index % KEYS == KEYS - 1 => Operation::Increment(None),
            5 => Operation::Write(None),
            _ => Operation::Write(Some(shared.next_value.fetch_add(1, SeqCst))),
        };
        let began = Instant::now();
        let outcome = call(&client, format!("{}{index}", shared.prefix), intended, way).await;
        let is_write = !matches!(intended, Operation::Read(_));
        match &outcome {
            &Ok(operation) => {
                seen.calls.push((index, Call { operation, began, ended: Some(Instant::now()) }));
                shared.acknowledged.fetch_add(u64::from(knows_all && is_write), SeqCst);
            }
            Err(Error::OutcomeUnknown(_)) => {
                seen.calls.push((index, Call { operation: intended, began, ended: None }));
            }
            Err(Error::Unavailable(_)) => {}
            Err(error) => panic!("{intended:?}: {error:?}"),
        }
        seen.failures.extend(outcome.err().filter(|_| knows_all).map(|error| (intended, error)));
        tokio::time::sleep(Duration::from_millis(3)).await;
    }
    seen
}

/// `way` picks among the calls that have the same effect.
async fn call(
    client: &Client,
    key: String,
    intended: Operation,
    way: u8,
) -> Result<Operation, Error> {
    let value_of = |entry: Option<Entry>| entry.map(|it| it.value.text().unwrap().parse().unwrap());
    let tagged = PutOptions::default().tags([&key]);
    match (intended, way) {
        (Operation::Read(_), 0) => {
            return Ok(Operation::Read(value_of(client.get_many([key]).await?.remove(0))));
        }
        (Operation::Read(_), _) => return Ok(Operation::Read(value_of(client.get(key).await?))),
        (Operation::Increment(_), _) => {
            return Ok(Operation::Increment(Some(client.increment(key, 1, None).await?.value)));
        }
        (Operation::Write(Some(value)), 0) => {
            _ = client.put_many([(key, value.to_string())], tagged).await?
        }
        (Operation::Write(Some(value)), _) => {
            _ = client.put_with(key, value.to_string(), tagged).await?
        }
        (Operation::Write(None), 0) => _ = client.clear(key).await?,
        (Operation::Write(None), 1) => client.invalidate_tags([key]).await?,
        (Operation::Write(None), _) => _ = client.remove(key).await?,
    }
    Ok(intended)
}
