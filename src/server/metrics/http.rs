//! Serving /metrics over HTTP/1, and probes for a caller that cannot speak gRPC under TLS.

use std::collections::VecDeque;
use std::convert::Infallible;
use std::future::ready;
use std::time::Duration;

use http::{Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use prometheus::Result;
use tokio::task::{AbortHandle, yield_now};

use crate::server::net::{Buffers, Listener};

pub(crate) const MAX_SCRAPERS: u64 = 8;
const SCRAPE_TIMEOUT: Duration = Duration::from_secs(10);

fn page(path: &str, render: impl Fn() -> Result<String>, is_ready: bool) -> Response<String> {
    let (status, body) = match path {
        "/metrics" => match render() {
            Ok(text) => (StatusCode::OK, text),
            Err(error) => (StatusCode::INTERNAL_SERVER_ERROR, error.to_string()),
        },
        "/ready" if !is_ready => (StatusCode::SERVICE_UNAVAILABLE, "not ready\n".into()),
        "/ready" | "/live" => (StatusCode::OK, "ok\n".into()),
        _ => (StatusCode::NOT_FOUND, "the metrics are at /metrics\n".into()),
    };
    let mut response = Response::new(body);
    *response.status_mut() = status;
    let format = http::HeaderValue::from_static(prometheus::TEXT_FORMAT);
    response.headers_mut().insert(http::header::CONTENT_TYPE, format);
    response
}

pub(crate) async fn serve(
    listener: &Listener,
    render: impl Fn() -> Result<String> + Clone + Send + Sync + 'static,
    is_ready: impl Fn() -> bool + Clone + Send + Sync + 'static,
) {
    let mut open = VecDeque::<AbortHandle>::new();
    loop {
        let Ok(socket) = listener.accept().await.into_transport(Buffers::UNLIMITED) else {
            continue;
        };
        // The oldest gives way, or a few idle connections could make a liveness probe fail.
        open.retain(|task| !task.is_finished());
        if open.len() as u64 >= MAX_SCRAPERS {
            open.pop_front().inspect(AbortHandle::abort);
            // So that its descriptor is closed before the next is opened.
            yield_now().await;
        }
        let (render, is_ready) = (render.clone(), is_ready.clone());
        let task = tokio::spawn(async move {
            let service = service_fn(|request: http::Request<_>| {
                ready(Ok::<_, Infallible>(page(request.uri().path(), &render, is_ready())))
            });
            let mut http = http1::Builder::new();
            let connection = http.keep_alive(false).serve_connection(TokioIo::new(socket), service);
            let _ = tokio::time::timeout(SCRAPE_TIMEOUT, connection).await;
        });
        open.push_back(task.abort_handle());
    }
}
