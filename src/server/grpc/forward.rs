//! Handing a call to one of tonic's services. Its messages are read here, so that deadlines,
//! compression and the limits work as they do for CacheService.

use std::convert::Infallible;
use std::pin::pin;

use bytes::Bytes;
use futures_util::future::BoxFuture;
use futures_util::stream;
use http::request::Parts;
use http::{HeaderMap, Request, Response};
use http_body::Frame;
use http_body_util::{BodyExt, Full, StreamBody};
use tokio::sync::mpsc;
use tonic::body::Body;
use tonic::{Code, Status};
use tower_service::Service;

use super::call::{Call, Message, Received, Replies};
use super::compression::GRPC_ENCODING;
use super::framing::prefix;
use crate::server::net::Estimate;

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

    fn start(&self, head: &Parts, body: Body) -> Answer {
        let mut request = Request::from_parts(head.clone(), body);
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
        let body = Body::new(Full::new(framed(&message)));
        let response = call.stream.finish(self.start(head, body)).await;
        drop(message);
        relay(call, response).await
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

    /// For a method that takes a stream of requests.
    pub async fn answer_stream(&self, call: &mut Call<'_>, head: &Parts) -> Result<(), Status> {
        let (sender, mut received) = mpsc::channel(1);
        let frames = stream::poll_fn(move |context| received.poll_recv(context));
        let mut response = pin!(self.start(head, Body::new(StreamBody::new(frames))));
        let feed = async {
            while let Some(message) = next_message(call).await? {
                let frame = Ok(Frame::data(framed(&message)));
                // If the service has stopped reading, its response is on its way.
                let _ = call.stream.wait(sender.send(frame)).await?;
            }
            call.stream.check_wanted()
        };
        let fed = tokio::select! {
            biased;
            response = &mut response => return relay(call, response).await,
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
        relay(call, response).await
    }
}

async fn next_message(call: &mut Call<'_>) -> Result<Option<Message>, Status> {
    match call.receive(true).await? {
        Received::Message(message) => Ok(Some(message)),
        Received::Refused(status) => Err(status),
        Received::Nothing | Received::End => Ok(None),
    }
}

fn framed(message: &Message) -> Bytes {
    [&prefix(message.bytes.len())[..], &message.bytes].concat().into()
}

async fn relay(call: &mut Call<'_>, response: Response<Body>) -> Result<(), Status> {
    let (mut head, mut body) = response.into_parts();
    check_status(&head.headers)?;
    if let Some(estimate) = head.extensions.remove::<Estimate>() {
        call.stream.account().count_when_stalled(estimate);
    }
    if !call.stream.has_begun_response() {
        call.begin_response(head.headers);
    }
    while let Some(frame) = call.stream.wait(body.frame()).await?.transpose()? {
        if let Some(trailers) = frame.trailers_ref() {
            return check_status(trailers);
        }
        let mut replies = Replies::default();
        replies.output.attach(frame.into_data().unwrap_or_default());
        call.send(replies);
        call.wait_for_reader().await?;
    }
    Err(Status::internal("the response ended without a status"))
}

fn check_status(headers: &HeaderMap) -> Result<(), Status> {
    Status::from_header_map(headers).filter(|it| it.code() != Code::Ok).map_or(Ok(()), Err)
}
