//! From a request's path to its service, past the token check and the limit on streams.

use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll, ready};
use std::time::Instant;

use anyhow::Result;
use bytes::Bytes;
use futures_util::future::BoxFuture;
use http::{HeaderMap, Request, Response, StatusCode};
use http_body::Frame;
use http_body_util::{BodyExt, Full, Limited};
use hyper::body::Incoming;
use tonic::body::Body;
use tonic::{Code, Status};
use tonic_health::pb::health_server::HealthServer;
use tonic_health::server::{HealthReporter, HealthService};
use tower_service::Service;

use super::admin::{self, Admin};
use super::cache;
use crate::rpc::proto::admin_service_server::AdminServiceServer;
use crate::server::net::{ARRIVAL_TIMEOUT, AccessLevel, Handler, Permit, too_slow};
use crate::server::node::Node;

pub(crate) const CACHE_SERVICE: &str = "warmcache.v1.CacheService";
pub(crate) const ADMIN_SERVICE: &str = "warmcache.v1.AdminService";
const HEALTH_SERVICE: &str = "grpc.health.v1.Health";
const DESCRIPTORS: &[u8] = include_bytes!(concat!(env!("OUT_DIR"), "/descriptors.bin"));

/// Requests to tonic's services are small, and are not counted against the bytes in flight.
const MAX_ADMIN_REQUEST: usize = 1 << 20;
const MAX_PUBLIC_REQUEST: usize = 16 << 10;

type BoxedService = Box<dyn Fn(Request<Body>) -> BoxFuture<'static, Response<Body>> + Send + Sync>;

fn boxed<S>(service: S) -> BoxedService
where
    S: Service<Request<Body>, Response = Response<Body>, Error = std::convert::Infallible>,
    S: Clone + Send + Sync + 'static,
    S::Future: Send,
{
    Box::new(move |request| {
        // tonic's generated services are always ready.
        let response = service.clone().call(request);
        Box::pin(async { response.await.unwrap_or_else(|never| match never {}) })
    })
}

pub(crate) struct Router {
    node: Arc<Node>,
    services: [(&'static str, AccessLevel, BoxedService); 4],
}

impl Router {
    pub fn new(node: Arc<Node>, health: HealthReporter) -> Result<Self> {
        let reflection = || {
            tonic_reflection::server::Builder::configure()
                .register_encoded_file_descriptor_set(DESCRIPTORS)
                .register_encoded_file_descriptor_set(tonic_health::pb::FILE_DESCRIPTOR_SET)
        };
        let admin = AdminServiceServer::new(Admin::new(node.clone()));
        let health = HealthServer::new(HealthService::from_health_reporter(health));
        let (v1, v1alpha) = (reflection().build_v1()?, reflection().build_v1alpha()?);
        let services = [
            (ADMIN_SERVICE, AccessLevel::Admin, boxed(admin)),
            (
                HEALTH_SERVICE,
                AccessLevel::Public,
                boxed(health.max_decoding_message_size(MAX_PUBLIC_REQUEST)),
            ),
            (
                "grpc.reflection.v1.ServerReflection",
                AccessLevel::Public,
                boxed(v1.max_decoding_message_size(MAX_PUBLIC_REQUEST)),
            ),
            (
                "grpc.reflection.v1alpha.ServerReflection",
                AccessLevel::Public,
                boxed(v1alpha.max_decoding_message_size(MAX_PUBLIC_REQUEST)),
            ),
        ];
        Ok(Self { node, services })
    }

    async fn route(
        &self,
        service: &str,
        method: &str,
        request: Request<Incoming>,
        permit: &mut Option<Permit>,
    ) -> Result<Response<Body>, Status> {
        let content_type = request.headers().get(http::header::CONTENT_TYPE);
        if !content_type.is_some_and(|value| value.as_bytes().starts_with(b"application/grpc")) {
            let mut response = Response::new(Body::new("warmcache speaks gRPC only\n".to_owned()));
            *response.status_mut() = StatusCode::UNSUPPORTED_MEDIA_TYPE;
            return Ok(response);
        }
        let (level, tonic_service) = match self.services.iter().find(|(name, ..)| *name == service)
        {
            Some((_, level, tonic_service)) => (*level, Some(tonic_service)),
            None if service == CACHE_SERVICE => (AccessLevel::Cache, None),
            None => return Err(Status::unimplemented("there is no such service")),
        };
        self.node.access.authorize(level, request.headers())?;
        // A busy server is not a dead one, so probes get through.
        if (service, method) != (HEALTH_SERVICE, "Check") {
            let admission = &self.node.admission;
            let streams = if level == AccessLevel::Public {
                &admission.public_streams
            } else {
                &admission.streams
            };
            *permit = Some(streams.take(1)?);
        }
        match tonic_service {
            Some(tonic_service)
                if level == AccessLevel::Public || method == admin::STREAMED_METHOD =>
            {
                Ok(tonic_service(request.map(Body::new)).await)
            }
            // Boxed, or every request's future would be as large, and be copied as it is spawned.
            Some(tonic_service) => {
                Ok(tonic_service(Box::pin(self.whole_admin_request(request)).await?).await)
            }
            None => cache::call(&self.node, method, request).await,
        }
    }

    /// Checks the token again once the request has arrived, in case it was revoked meanwhile.
    async fn whole_admin_request(
        &self,
        request: Request<Incoming>,
    ) -> Result<Request<Body>, Status> {
        let (head, body) = request.into_parts();
        let body =
            tokio::time::timeout(ARRIVAL_TIMEOUT, Limited::new(body, MAX_ADMIN_REQUEST).collect());
        let body = body.await.map_err(|_| too_slow())?.map_err(|error| {
            Status::resource_exhausted(format!(
                "an admin request is at most {MAX_ADMIN_REQUEST} bytes: {error}"
            ))
        })?;
        self.node.access.authorize(AccessLevel::Admin, &head.headers)?;
        Ok(Request::from_parts(head, Body::new(Full::new(body.to_bytes()))))
    }
}

impl Handler for Router {
    type Body = TrackedBody;

    async fn handle(&self, request: Request<Incoming>) -> Response<TrackedBody> {
        let uri = request.uri().clone();
        let (service, method) =
            uri.path().trim_start_matches('/').split_once('/').unwrap_or_default();
        let mut tracked = TrackedBody { body: Body::empty(), permit: None, call: None };
        if self.node.rpc_metrics.is_some() {
            // Only known names, so that a client cannot make up labels.
            let known =
                cache::METHODS.into_iter().chain(admin::METHODS).find(|&known| known == method);
            let call = |method| Call {
                node: self.node.clone(),
                method,
                started: Instant::now(),
                code: None,
            };
            tracked.call =
                known.filter(|_| [CACHE_SERVICE, ADMIN_SERVICE].contains(&service)).map(call);
        }
        let response = self.route(service, method, request, &mut tracked.permit).await;
        let (head, body) = response.unwrap_or_else(Status::into_http).into_parts();
        tracked.body = body;
        tracked.note_status(&head.headers);
        Response::from_parts(head, tracked)
    }

    fn refuse(status: Status) -> Response<TrackedBody> {
        status.into_http().map(|body| TrackedBody { body, permit: None, call: None })
    }
}

/// A response body that holds its stream's permit, and reports the call when it ends.
pub(crate) struct TrackedBody {
    body: Body,
    permit: Option<Permit>,
    call: Option<Call>,
}

struct Call {
    node: Arc<Node>,
    method: &'static str,
    started: Instant,
    code: Option<Code>,
}

impl Drop for Call {
    fn drop(&mut self) {
        if let Some(metrics) = &self.node.rpc_metrics {
            metrics.record_call(
                self.method,
                self.code.unwrap_or(Code::Cancelled),
                self.started.elapsed(),
            );
        }
    }
}

impl TrackedBody {
    fn note_status(&mut self, headers: &HeaderMap) {
        if let Some(call) = &mut self.call {
            call.code =
                headers.get(Status::GRPC_STATUS).map(|code| Code::from_bytes(code.as_bytes()));
        }
    }
}

impl http_body::Body for TrackedBody {
    type Data = Bytes;
    type Error = Status;

    fn poll_frame(
        mut self: Pin<&mut Self>,
        context: &mut Context<'_>,
    ) -> Poll<Option<Result<Frame<Bytes>, Status>>> {
        let frame = ready!(Pin::new(&mut self.body).poll_frame(context));
        if let Some(trailers) = frame.as_ref().and_then(|frame| frame.as_ref().ok()?.trailers_ref())
        {
            self.note_status(trailers);
        }
        Poll::Ready(frame)
    }

    fn is_end_stream(&self) -> bool {
        self.body.is_end_stream()
    }
}
