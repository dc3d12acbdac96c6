//! The calls that do not go over Pipeline: batches, which are split by slot and size, and TTL
//! changes, which a server of the first release does not accept on a pipeline.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::future::{join_all, try_join_all};
use futures_util::stream;
use http::uri::PathAndQuery;
use prost::Message;
use tokio::time::{Instant, sleep, timeout_at};
use tonic::Status;
use tonic::client::Grpc;
use tonic_prost::ProstCodec;

use super::backoff;
use super::error::{Error, Failure, NO_REPLY, NOT_CONNECTED, unexpected_reply};
use super::handle::Client;
use super::mutex::Mutex;
use super::types::{Entry, PutOptions, PutOutcome, Value};
use crate::rpc::{MAX_BATCH_LEN, MAX_MESSAGE_LEN, duration_to_proto, proto};

#[derive(Clone, Copy)]
pub(super) struct Method {
    path: &'static str,
    is_write: bool,
}

impl Method {
    pub const GET: Self = Self { path: "/warmcache.v1.CacheService/Get", is_write: false };
    const BATCH_GET: Self = Self { path: "/warmcache.v1.CacheService/BatchGet", is_write: false };
    const BATCH_PUT: Self = Self { path: "/warmcache.v1.CacheService/BatchPut", is_write: true };
    const BATCH_REMOVE: Self =
        Self { path: "/warmcache.v1.CacheService/BatchRemove", is_write: true };
    const SET_TTL: Self = Self { path: "/warmcache.v1.CacheService/SetTtl", is_write: true };
}

/// One request's worth of a batch, with each item's place in the whole.
struct Part<T> {
    slot: Option<u32>,
    positions: Vec<usize>,
    items: Vec<T>,
}

impl Client {
    /// Makes a key expire `ttl` from now, or never for `None`. Returns whether the key was there.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn set_ttl(
        &self,
        key: impl Into<String>,
        ttl: Option<Duration>,
    ) -> Result<bool, Error> {
        let request = proto::SetTtlRequest { key: key.into(), ttl: ttl.map(duration_to_proto) };
        let slot = self.slot_of(&request.key);
        let reply: proto::SetTtlResponse =
            self.unary(Method::SET_TTL, slot, self.deadline(), || request.clone()).await?;
        Ok(reply.found)
    }

    /// Reads any number of keys, and returns their entries in the same order.
    ///
    /// # Errors
    /// See [`Error`].
    pub async fn get_many(
        &self,
        keys: impl IntoIterator<Item = impl Into<String>>,
    ) -> Result<Vec<Option<Entry>>, Error> {
        let keys = keys.into_iter().map(Into::into).collect();
        let send = |slot, deadline: Instant, keys| async move {
            let request = proto::BatchGetRequest { keys, as_text: false };
            let reply = self.unary(Method::BATCH_GET, slot, deadline, || request.clone()).await;
            let reply: proto::BatchGetResponse = match reply {
                // The values may not fit in one message.
                Err(error) if error.is_overload() => {
                    let client = self.with_timeout(deadline - Instant::now());
                    return try_join_all(request.keys.into_iter().map(|key| client.get(key))).await;
                }
                reply => reply?,
            };
            Ok(reply.results.into_iter().map(|it| it.entry.map(Entry::from_proto)).collect())
        };
        in_order(self.in_parts(keys, String::as_str, String::len, send).await?)
    }

    /// Stores any number of values with the same options. Those of one key are applied in order.
    ///
    /// # Errors
    /// See [`Error`]. If the batch had to be split, by slot or for its size, the other parts may
    /// have been applied.
    pub async fn put_many(
        &self,
        entries: impl IntoIterator<Item = (impl Into<String>, impl Into<Value>)>,
        options: PutOptions,
    ) -> Result<Vec<PutOutcome>, Error> {
        let put =
            |(key, value): (_, _)| options.clone().into_request(Into::into(key), Into::into(value));
        let puts: Vec<proto::PutRequest> = entries.into_iter().map(put).collect();
        let send = |slot, deadline, puts| async move {
            let request = proto::BatchPutRequest { puts };
            let reply: proto::BatchPutResponse =
                self.unary(Method::BATCH_PUT, slot, deadline, || request.clone()).await?;
            Ok(reply.results.into_iter().map(PutOutcome::from_proto).collect())
        };
        in_order(self.in_parts(puts, |put| &put.key, Message::encoded_len, send).await?)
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
        let send = |slot, deadline, keys| async move {
            let request = proto::BatchRemoveRequest { keys };
            let reply: proto::BatchRemoveResponse =
                self.unary(Method::BATCH_REMOVE, slot, deadline, || request.clone()).await?;
            Ok(reply.removed)
        };
        let parts = self.in_parts(keys, String::as_str, String::len, send).await?;
        Ok(parts.into_iter().map(|(_, removed)| removed).sum())
    }

    /// Sends the slots side by side, and each slot's parts one after another.
    async fn in_parts<T, R, F: Future<Output = Result<R, Error>>>(
        &self,
        items: Vec<T>,
        key: fn(&T) -> &str,
        size: fn(&T) -> usize,
        send: impl Fn(Option<u32>, Instant, Vec<T>) -> F,
    ) -> Result<Vec<(Vec<usize>, R)>, Error> {
        let mut by_slot: BTreeMap<_, (Vec<Part<T>>, usize)> = BTreeMap::new();
        for (position, item) in items.into_iter().enumerate() {
            let slot = self.slot_of(key(&item));
            let (parts, bytes) = by_slot.entry(slot).or_default();
            *bytes += size(&item);
            match parts.last_mut() {
                Some(part) if part.items.len() < MAX_BATCH_LEN && *bytes <= MAX_MESSAGE_LEN / 2 => {
                    part.positions.push(position);
                    part.items.push(item);
                }
                _ => {
                    *bytes = size(&item);
                    parts.push(Part { slot, positions: vec![position], items: vec![item] });
                }
            }
        }
        let (deadline, send) = (self.deadline(), &send);
        let slots = by_slot.into_values().map(|(parts, _)| async move {
            let mut replies = Vec::new();
            for part in parts {
                replies.push((part.positions, send(part.slot, deadline, part.items).await?));
            }
            Ok(replies)
        });
        let mut results: Vec<Result<Vec<_>, Error>> = join_all(slots).await;
        // Report `OutcomeUnknown` before other errors, since a write may have been applied.
        results.sort_by_key(|result| !matches!(result, Err(Error::OutcomeUnknown(_))));
        Ok(results.into_iter().collect::<Result<Vec<_>, _>>()?.into_iter().flatten().collect())
    }

    /// `request` makes the message for each try.
    pub(super) async fn unary<Q: Message + 'static, R: Message + Default + 'static>(
        &self,
        method: Method,
        slot: Option<u32>,
        deadline: Instant,
        request: impl Fn() -> Q,
    ) -> Result<R, Error> {
        let (mut failures, mut reason) = (0, NOT_CONNECTED.to_owned());
        loop {
            let unsent = Arc::new(Mutex::new(Some(request())));
            match timeout_at(deadline, self.send(method, slot, unsent.clone())).await {
                Ok(Ok(reply)) => return Ok(reply),
                Ok(Err(status)) => reason = Failure::of(&status).into_retry(method.is_write)?,
                // Taking the message back means that it is never sent.
                Err(_) if unsent.lock().take().is_some() => return Err(Error::Unavailable(reason)),
                Err(_) => {
                    let lost = Failure::Lost(NO_REPLY.into());
                    return Err(lost.into_error(method.is_write));
                }
            }
            failures += 1;
            let pause = backoff::pause(failures);
            if Instant::now() + pause >= deadline {
                return Err(Error::Unavailable(reason));
            }
            sleep(pause).await;
        }
    }

    /// Unlike the generated stubs, this leaves the message in `unsent` until a connection wants it.
    async fn send<Q: Message + 'static, R: Message + Default + 'static>(
        &self,
        method: Method,
        slot: Option<u32>,
        unsent: Arc<Mutex<Option<Q>>>,
    ) -> Result<R, Status> {
        let connection = self.connection();
        let mut grpc =
            Grpc::new(connection.channel.clone()).max_decoding_message_size(MAX_MESSAGE_LEN);
        grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
        let body = stream::poll_fn(move |_| Poll::Ready(unsent.lock().take()));
        let (request, path) =
            (connection.request(body, slot), PathAndQuery::from_static(method.path));
        Ok(grpc.client_streaming(request, path, ProstCodec::default()).await?.into_inner())
    }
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
