//! Handing a call to one of tonic's services. Its messages are read here, so that deadlines,
//! compression and the limits work as they do for CacheService.

use std::convert::Infallible;
use std::pin::pin;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use http::request::Parts;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use tonic::Status;
use tonic::body::Body;
use tower_service::Service;

use super::relay::{body_of, relay, relay_both_ways, streamed_body};
use super::wire::{Call, GRPC_ENCODING, Message, Received};
use crate::server::role::caller_of;

type Answer = BoxFuture<'static, Response<Body>>;

pub(super) struct TonicService(Box<dyn Fn(Request<Body>) -> Answer + Send + Sync>);

impl TonicService {
    pub fn new<S>(service: S) -> Self
    where
        S: Service<Request<Body>, Response = Response<Body>, Error = Infallible>,
        S: Clone + Send + Sync + 'static,
        S::Future: Send,
    {
        Self(Box::new(move |request| {
            // tonic's generated services are always ready.
            let response = service.clone().call(request);
            Box::pin(async { response.await.unwrap_or_else(|never| match never {}) })
        }))
    }

    fn start(&self, call: &Call<'_>, head: &Parts, body: Body) -> Answer {
        let mut request = Request::from_parts(head.clone(), body);
        request
            .extensions_mut()
            .insert(caller_of(call.stream).within(call.scope.as_deref().cloned()));
        request.extensions_mut().insert(call.route.target.clone());
        request.headers_mut().remove(GRPC_ENCODING);
        self.0(request)
    }

    /// For a method with one request.
    pub async fn answer(
        &self,
        call: &mut Call<'_>,
        head: &Parts,
        message: Message,
    ) -> Result<(), Status> {
        let response = self.run(call, head, message).await;
        relay(call, response, 0).await.map_err(|status| call.stream.with_outcome_unknown(status))
    }

    /// The same, with the response not yet sent.
    pub async fn run(&self, call: &mut Call<'_>, head: &Parts, message: Message) -> Response<Body> {
        let body = body_of(message.framed().into_iter().map(Frame::data).collect());
        call.stream.finish(self.start(call, head, body)).await
    }

    /// For a method that answers each of its requests by itself, as reflection does.
    pub async fn answer_each(&self, call: &mut Call<'_>, head: &Parts) -> Result<(), Status> {
        call.may_idle = true;
        call.begin_response(HeaderMap::new());
        while let Some(message) = next_message(call).await? {
            self.answer(call, head, message).await?;
            call.stream.wait(tokio::task::yield_now()).await?;
        }
        Ok(())
    }

    /// For a method that answers while its requests still come, and checks them itself.
    pub async fn converse(
        &self,
        call: &mut Call<'_>,
        head: &Parts,
        cut_off: impl Future<Output = ()>,
    ) -> Result<(), Status> {
        let (pieces, body) = streamed_body();
        let response = self.start(call, head, body).map(Ok);
        relay_both_ways(call, pieces, response, cut_off, 0).await
    }

    /// For a method that takes a stream of requests.
    pub async fn answer_stream(&self, call: &mut Call<'_>, head: &Parts) -> Result<(), Status> {
        let (sender, body) = streamed_body();
        let mut response = pin!(self.start(call, head, body));
        let feed = async {
            while let Some(message) = next_message(call).await? {
                let frame = Ok(Frame::data(message.framed_whole()));
                // If the service has stopped reading, its response is on its way.
                let _ = call.stream.wait(sender.send(frame)).await?;
            }
            call.stream.check_wanted()
        };
        let fed = tokio::select! {
            biased;
            response = &mut response => return relay(call, response, 0).await,
            fed = feed => fed,
        };
        let failure = fed.clone().err();
        let close = async move {
            // So that a request which broke off does not look whole.
            if let Some(status) = failure {
                let _ = sender.send(Err(Status::aborted(status.message()))).await;
            }
        };
        let (response, ()) = call.stream.finish(async { tokio::join!(response, close) }).await;
        fed?;
        relay(call, response, 0).await
    }
}

pub(super) async fn next_message(call: &mut Call<'_>) -> Result<Option<Message>, Status> {
    match call.receive(true).await? {
        Received::Message(message) => Ok(Some(message)),
        Received::Refused(status) => Err(status),
        Received::Nothing | Received::End => Ok(None),
    }
}
