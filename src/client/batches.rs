//! The calls on many keys, which are split by slot or shard, and by size.

use std::collections::BTreeMap;
use std::ops::BitOr;
use std::sync::Arc;

use futures_util::future::{join_all, try_join_all};
use prost::Message;
use tokio::time::Instant;

use super::error::{Error, unexpected_reply};
use super::handle::Client;
use super::pipeline::Pipeline;
use super::types::{Entry, PutOptions, PutOutcome, Value};
use super::unary::Method;
use crate::rpc::features::Features;
use crate::rpc::{MAX_BATCH_LEN, MAX_MESSAGE_LEN, proto};

/// One request's worth of a batch, with each item's place in the whole.
struct Part<T> {
    positions: Vec<usize>,
    items: Vec<T>,
}

impl Client {
    /// Reads any number of keys, and returns their entries in the same order.
    ///
    /// # Errors
    /// See [`Error`]. If one shard, or one node of a tier, is down, the whole call fails.
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<Option<Entry>>, Error> {
        let keys = keys.into_iter().map(Into::into).collect();
        let mut call = self.observer().begin("get_many", None);
        let send = |lane, started, keys| self.get_part(lane, started, keys);
        let found = self.in_parts(keys, String::as_str, String::len, send).await.and_then(in_order);
        found.iter().flatten().for_each(|entry| call.note_read(entry.is_some()));
        self.observer().end(call, found)
    }

    /// As [`get_many`](Self::get_many), but gives what it could get: a key whose node is down or
    /// overloaded has an error of its own.
    ///
    /// # Errors
    /// If a key, the token or the settings are refused.
    pub async fn get_many_partial(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<Result<Option<Entry>, Error>>, Error> {
        let keys = keys.into_iter().map(Into::into).collect();
        let mut call = self.observer().begin("get_many", None);
        let send = |lane, started, keys: Vec<String>| async move {
            let count = keys.len();
            match self.get_part(lane, started, keys).await {
                Err(error) if error.is_passing() => Ok(vec![Err(error); count]),
                found => Ok(found?.into_iter().map(Ok).collect()),
            }
        };
        let found = self.in_parts(keys, String::as_str, String::len, send).await.and_then(in_order);
        for each in found.iter().flatten() {
            match each {
                Ok(entry) => call.note_read(entry.is_some()),
                Err(error) => call.note_error(error),
            }
        }
        self.observer().end(call, found)
    }

    /// Stores any number of values with the same options. Those of one key are applied in order.
    ///
    /// # Errors
    /// See [`Error`]. If the batch had to be split, by node or for its size, the other parts may
    /// have been applied.
    pub async fn put_many(
        &self,
        entries: impl IntoIterator<Item = (impl Into<String>, impl Into<Value>)>,
        options: PutOptions,
    ) -> Result<Vec<PutOutcome>, Error> {
        let each = entries.into_iter().map(|(key, value)| (key, value, options.clone()));
        self.put_all(each.map(put_request).collect()).await
    }

    /// As [`put_many`](Self::put_many), with options of its own for each value, such as its TTL.
    ///
    /// # Errors
    /// As for `put_many`.
    pub async fn put_many_with(
        &self,
        entries: impl IntoIterator<Item = (impl Into<String>, impl Into<Value>, PutOptions)>,
    ) -> Result<Vec<PutOutcome>, Error> {
        self.put_all(entries.into_iter().map(put_request).collect()).await
    }

    async fn put_all(&self, puts: Vec<proto::PutRequest>) -> Result<Vec<PutOutcome>, Error> {
        let needs = puts.iter().map(Features::for_put).fold(Features::NONE, BitOr::bitor);
        let send = |lane, started, puts| async move {
            let (method, request) =
                (Method::BATCH_PUT.needing(needs), proto::BatchPutRequest { puts });
            let reply: proto::BatchPutResponse =
                self.unary(method, lane, started, || request.clone()).await?;
            Ok(reply.results.into_iter().map(PutOutcome::from_proto).collect())
        };
        let call = self.observer().begin("put_many", None);
        let parts = self.in_parts(puts, |put| &put.key, Message::encoded_len, send).await;
        self.observer().end(call, parts.and_then(in_order))
    }

    /// Removes any number of keys, and returns how many were there.
    ///
    /// # Errors
    /// As [`put_many`](Self::put_many).
    pub async fn remove_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<u64, Error> {
        let keys = keys.into_iter().map(Into::into).collect();
        let send = |lane, started, keys| async move {
            let request = proto::BatchRemoveRequest { keys };
            let reply: proto::BatchRemoveResponse =
                self.unary(Method::BATCH_REMOVE, lane, started, || request.clone()).await?;
            Ok(reply.removed)
        };
        let call = self.observer().begin("remove_many", None);
        let parts = self.in_parts(keys, String::as_str, String::len, send).await;
        let removed = parts.map(|parts| parts.into_iter().map(|(_, removed)| removed).sum());
        self.observer().end(call, removed)
    }

    /// As [`remove_many`](Self::remove_many), but returns the keys that were there, in order.
    ///
    /// # Errors
    /// As [`put_many`](Self::put_many).
    pub async fn remove_many_found(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<String>, Error> {
        let keys = keys.into_iter().map(Into::into).collect();
        let send = |lane, started, keys| async move {
            let (method, request) =
                (Method::BATCH_REMOVE.needing(Features::FOUND), proto::BatchRemoveRequest { keys });
            let reply: proto::BatchRemoveResponse =
                self.unary(method, lane, started, || request.clone()).await?;
            Ok(request
                .keys
                .into_iter()
                .zip(reply.found)
                .map(|(key, it)| it.then_some(key))
                .collect())
        };
        let call = self.observer().begin("remove_many", None);
        let found = self.in_parts(keys, String::as_str, String::len, send).await.and_then(in_order);
        self.observer().end(call, found.map(|found| found.into_iter().flatten().collect()))
    }

    async fn get_part(
        &self,
        lane: Arc<Pipeline>,
        started: Instant,
        keys: Vec<String>,
    ) -> Result<Vec<Option<Entry>>, Error> {
        let request = proto::BatchGetRequest { keys, as_text: false };
        let replies = match self.unary(Method::BATCH_GET, lane, started, || request.clone()).await {
            // The values may not fit in one message.
            Err(error) if error.is_overload() => {
                let client = self.with_timeout(self.timeout().saturating_sub(started.elapsed()));
                let get = |key| client.get_now(proto::GetRequest { key, ..Default::default() });
                try_join_all(request.keys.into_iter().map(get)).await?
            }
            reply => reply.map(|reply: proto::BatchGetResponse| reply.results)?,
        };
        Ok(replies.into_iter().map(|reply| reply.entry.map(Entry::from_proto)).collect())
    }

    /// Sends the lanes side by side, and each lane's parts one after another.
    async fn in_parts<T, R, F: Future<Output = Result<R, Error>>>(
        &self,
        items: Vec<T>,
        key: fn(&T) -> &str,
        size: fn(&T) -> usize,
        send: impl Fn(Arc<Pipeline>, Instant, Vec<T>) -> F,
    ) -> Result<Vec<(Vec<usize>, R)>, Error> {
        let mut by_lane: BTreeMap<_, (_, Vec<Part<T>>, usize)> = BTreeMap::new();
        let lane_of = self.lanes().as_they_stand();
        for (position, item) in items.into_iter().enumerate() {
            let lane = lane_of(key(&item));
            let (_, parts, bytes) =
                by_lane.entry(Arc::as_ptr(&lane).addr()).or_insert((lane, Vec::new(), 0));
            *bytes += size(&item);
            match parts.last_mut() {
                Some(part) if part.items.len() < MAX_BATCH_LEN && *bytes <= MAX_MESSAGE_LEN / 2 => {
                    part.positions.push(position);
                    part.items.push(item);
                }
                _ => {
                    *bytes = size(&item);
                    parts.push(Part { positions: vec![position], items: vec![item] });
                }
            }
        }
        let (started, send) = (Instant::now(), &send);
        let lanes = by_lane.into_values().map(|(lane, parts, _)| async move {
            let mut replies = Vec::new();
            for part in parts {
                replies.push((part.positions, send(lane.clone(), started, part.items).await?));
            }
            Ok(replies)
        });
        let mut results: Vec<Result<Vec<_>, Error>> = join_all(lanes).await;
        // Report `OutcomeUnknown` before other errors, since a write may have been applied.
        results.sort_by_key(|result| !matches!(result, Err(Error::OutcomeUnknown(_))));
        Ok(results.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }
}

fn put_request(
    (key, value, options): (impl Into<String>, impl Into<Value>, PutOptions),
) -> proto::PutRequest {
    options.into_request(key.into(), value.into())
}

fn in_order<R>(parts: Vec<(Vec<usize>, Vec<R>)>) -> Result<Vec<R>, Error> {
    if parts.iter().any(|(positions, results)| positions.len() != results.len()) {
        return Err(unexpected_reply());
    }
    let mut placed: Vec<_> =
        parts.into_iter().flat_map(|(at, results)| at.into_iter().zip(results)).collect();
    placed.sort_unstable_by_key(|(position, _)| *position);
    Ok(placed.into_iter().map(|(_, result)| result).collect())
}
