//! The calls that do not go over Pipeline, and trying them again. A TTL change is one, since a
//! server of the first release does not accept it there.

use std::pin::pin;
use std::sync::Arc;
use std::task::Poll;
use std::time::Duration;

use futures_util::{TryStreamExt, stream};
use http::uri::PathAndQuery;
use prost::Message;
use tokio::time::{Instant, sleep};
use tonic::Status;
use tonic::client::Grpc;
use tonic_prost::ProstCodec;

use super::backoff;
use super::error::{Error, Failure, NO_REPLY, WENT_SILENT, unexpected_reply};
use super::handle::Client;
use super::mutex::Mutex;
use super::pipeline::Pipeline;
use super::routing::{Patience, Route};
use crate::rpc::connect::Connection;
use crate::rpc::features::Features;
use crate::rpc::{MAX_MESSAGE_LEN, duration_to_proto, proto};

#[derive(Clone, Copy)]
pub(super) struct Method {
    path: &'static str,
    is_write: bool,
    needs: Features,
}

impl Method {
    pub const GET: Self = Self::read("/warmcache.v1.CacheService/Get");
    pub const BATCH_GET: Self = Self::read("/warmcache.v1.CacheService/BatchGet");
    pub const BATCH_PUT: Self = Self::write("/warmcache.v1.CacheService/BatchPut");
    pub const BATCH_REMOVE: Self = Self::write("/warmcache.v1.CacheService/BatchRemove");
    const SET_TTL: Self = Self::write("/warmcache.v1.CacheService/SetTtl");
    pub const CLEAR: Self = Self::write("/warmcache.v1.AdminService/Clear");
    pub const LIST_KEYS: Self = Self::read("/warmcache.v1.AdminService/ListKeys");
    pub const GET_STATS: Self = Self::read("/warmcache.v1.AdminService/GetStats");

    const fn read(path: &'static str) -> Self {
        Self { path, is_write: false, needs: Features::NONE }
    }

    const fn write(path: &'static str) -> Self {
        Self { is_write: true, ..Self::read(path) }
    }

    pub fn needing(self, needs: Features) -> Self {
        Self { needs, ..self }
    }
}

/// A request, until a connection takes it. Taking it back means that it is never sent.
type Unsent<Q> = Arc<Mutex<Option<Q>>>;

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
        let call = self.observer().begin("set_ttl", Some(&request.key));
        let lane = self.lane(&request.key);
        let reply = self.unary(Method::SET_TTL, lane, Instant::now(), || request.clone()).await;
        self.observer().end(call, reply.map(|reply: proto::SetTtlResponse| reply.found))
    }

    /// The time-out counts from `start`. `request` makes the message for each try.
    pub(super) async fn unary<Q: Message + 'static, R: Message + Default + 'static>(
        &self,
        method: Method,
        pipeline: Arc<Pipeline>,
        start: Instant,
        request: impl Fn() -> Q,
    ) -> Result<R, Error> {
        self.replies(method, pipeline, start, request).await?.pop().ok_or_else(unexpected_reply)
    }

    /// As [`Self::unary`], for a method that may give any number of them.
    pub(super) async fn replies<Q: Message + 'static, R: Message + Default + 'static>(
        &self,
        method: Method,
        pipeline: Arc<Pipeline>,
        start: Instant,
        request: impl Fn() -> Q,
    ) -> Result<Vec<R>, Error> {
        let route = pipeline.route.clone();
        let (now, mut failures) = (Instant::now(), 0);
        let mut patience = Patience::new(&route, start, self.timeout(), now);
        patience.check().await?;
        if method.is_write {
            patience.confirm(now).await?;
        }
        loop {
            pipeline.require(method.needs, &mut patience).await?;
            let (unsent, sent_at) = (Arc::new(Mutex::new(Some(request()))), Instant::now());
            let failure = match patience.wait(attempt(&route, method, &unsent)).await {
                Some(Ok(reply)) => {
                    route.link().note_alive(sent_at);
                    route.note_answer();
                    return Ok(reply);
                }
                Some(Err(failure)) => failure,
                None if unsent.lock().take().is_some() => {
                    return Err(Error::Unavailable(route.cause()));
                }
                None => return Err(Failure::Lost(NO_REPLY.into()).into_error(method.is_write)),
            };
            match &failure {
                Failure::Rejected(_) => route.note_answer(),
                Failure::Lost(cause) | Failure::Unapplied(cause) => route.note_failure(cause),
            }
            let reason = failure.into_retry(method.is_write)?;
            failures += 1;
            if patience.wait(sleep(backoff::pause(failures))).await.is_none() || patience.is_over()
            {
                return Err(Error::Unavailable(reason));
            }
        }
    }
}

/// It ends early if its connection is replaced, unless it is a write that has been sent.
async fn attempt<Q: Message + 'static, R: Message + Default + 'static>(
    route: &Route,
    method: Method,
    unsent: &Unsent<Q>,
) -> Result<Vec<R>, Failure> {
    let connection = route.link().current();
    let mut sending = pin!(send(&connection, method, route, unsent.clone()));
    let reply = tokio::select! {
        biased;
        reply = &mut sending => reply,
        () = route.link().replaces(&connection) => {
            if unsent.lock().take().is_some() || !method.is_write {
                return Err(Failure::Unapplied(WENT_SILENT.into()));
            }
            sending.await
        }
    };
    reply.map_err(|status| Failure::of(&status))
}

/// Unlike the generated stubs, this leaves the message in `unsent` until the connection wants it.
async fn send<Q: Message + 'static, R: Message + Default + 'static>(
    connection: &Connection,
    method: Method,
    route: &Route,
    unsent: Unsent<Q>,
) -> Result<Vec<R>, Status> {
    let mut grpc = Grpc::new(connection.channel.clone()).max_decoding_message_size(MAX_MESSAGE_LEN);
    grpc.ready().await.map_err(|error| Status::from_error(error.into()))?;
    let body = stream::poll_fn(move |_| Poll::Ready(unsent.lock().take()));
    let (request, path) =
        (connection.request(body, route.slot), PathAndQuery::from_static(method.path));
    let response = grpc.streaming(request, path, ProstCodec::default()).await?;
    route.note_features(Features::of_server(response.metadata()));
    response.into_inner().try_collect().await
}
