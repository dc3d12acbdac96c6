//! Callers that check every answer against the history of their own keys.

use std::ops::RangeInclusive;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::SeqCst};

use futures_util::future::try_join_all;
use rand::prelude::*;
use tokio::task::JoinHandle;
use warmcache::client::{Client, Entry, Error, PutOptions};

use crate::harness::{client_of, eventually};

const CALLERS: u64 = 4;
const KEYS_EACH: usize = 10;

#[derive(Default)]
struct Shared {
    answers: AtomicU64,
    may_forget: AtomicBool,
    is_over: AtomicBool,
}

pub struct Traffic {
    shared: Arc<Shared>,
    callers: Vec<JoinHandle<Caller>>,
}

/// What the callers know once they have stopped.
pub struct History(Vec<Caller>);

struct Caller {
    id: u64,
    cache: &'static str,
    /// By key: from the last version that was acknowledged to the last that was sent.
    versions: Vec<RangeInclusive<u64>>,
    failures: Vec<Error>,
    shared: Arc<Shared>,
}

impl Traffic {
    /// Returns once every key has its first value.
    pub async fn start(address: &str) -> Self {
        Self::start_also_in(address, "default").await
    }

    /// Half of the callers use this cache. If it is a named one, they tag what they write.
    pub async fn start_also_in(address: &str, cache: &'static str) -> Self {
        let (shared, mut callers) = (Arc::<Shared>::default(), Vec::new());
        for id in 0..CALLERS {
            let (versions, failures) = (vec![0..=0; KEYS_EACH], Vec::new());
            let cache = if id < CALLERS / 2 { "default" } else { cache };
            let caller = Caller { id, cache, versions, failures, shared: shared.clone() };
            let client = client_of(address, cache);
            let first = (0..KEYS_EACH).map(|index| (caller.key(index), "0"));
            client.put_many(first, PutOptions::default()).await.unwrap();
            callers.push(tokio::spawn(caller.run(client)));
        }
        Self { shared, callers }
    }

    /// For a crash without a journal, after which any earlier version may be back.
    pub fn allow_forgetting(&self) {
        self.shared.may_forget.store(true, SeqCst);
    }

    pub fn answers(&self) -> u64 {
        self.shared.answers.load(SeqCst)
    }

    pub async fn goes_on(&self) {
        let before = self.answers();
        let has_ended = || self.callers.iter().any(JoinHandle::is_finished);
        eventually("more answers", async || self.answers() > before + 20 || has_ended()).await;
    }

    pub async fn stop(self) -> History {
        self.shared.is_over.store(true, SeqCst);
        History(try_join_all(self.callers).await.unwrap())
    }
}

impl History {
    pub fn failures(&self) -> Vec<String> {
        self.0.iter().flat_map(|caller| &caller.failures).map(Error::to_string).collect()
    }

    pub async fn check(&self, address: &str) {
        for caller in &self.0 {
            let client = client_of(address, caller.cache);
            let keys = (0..KEYS_EACH).map(|index| caller.key(index));
            let found = client.get_many(keys).await.unwrap();
            found.into_iter().enumerate().for_each(|(index, entry)| caller.check(index, entry));
        }
    }
}

impl Caller {
    fn key(&self, index: usize) -> String {
        format!("{}/{index}", self.id)
    }

    fn check(&self, index: usize, found: Option<Entry>) {
        let version: u64 =
            found.expect("a key is missing").value.text().unwrap().trim().parse().unwrap();
        let (least, most) = self.versions[index].clone().into_inner();
        let least = if self.shared.may_forget.load(SeqCst) { 0 } else { least };
        assert!(
            (least..=most).contains(&version),
            "{} is at {version}, not {least} to {most}",
            self.key(index)
        );
    }

    async fn run(mut self, client: Client) -> Self {
        let mut random = StdRng::seed_from_u64(self.id);
        while !self.shared.is_over.load(SeqCst) {
            match self.call(&client, &mut random).await {
                Ok(()) => _ = self.shared.answers.fetch_add(1, SeqCst),
                Err(error) => self.failures.push(error),
            }
        }
        self
    }

    /// Half of the callers use Pipeline, and half unary calls. A put that was applied twice would
    /// find its own version.
    async fn call(&mut self, client: &Client, random: &mut StdRng) -> Result<(), Error> {
        let (index, is_unary) = (random.random_range(0..KEYS_EACH), self.id.is_multiple_of(2));
        let key = self.key(index);
        if random.random() {
            let found = if is_unary {
                client.get_many([key]).await?.remove(0)
            } else {
                client.get(key).await?
            };
            self.check(index, found);
            return Ok(());
        }
        let (least, most) = self.versions[index].clone().into_inner();
        let (next, options) = (most + 1, PutOptions::default().return_previous());
        let options = options.tags((self.cache != "default").then(|| next.to_string()));
        let value = format!("{next}{}", " ".repeat(random.random_range(0..2000)));
        let put = match is_unary {
            true => client.put_many([(key, value)], options).await.map(|mut all| all.remove(0)),
            false => client.put_with(key, value, options).await,
        };
        if let Err(Error::OutcomeUnknown(_)) = put {
            self.versions[index] = least..=next;
        }
        self.check(index, put?.previous);
        self.versions[index] = next..=next;
        Ok(())
    }
}
