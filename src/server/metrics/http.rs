//! Serving /metrics over HTTP/1, and probes for a caller that cannot speak gRPC under TLS.

use std::convert::Infallible;
use std::time::Duration;

use http::{Response, StatusCode};
use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::TokioIo;
use prometheus::Result;

use crate::budget::Budget;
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
    let scrapers = Budget::new("scrapers", MAX_SCRAPERS);
    loop {
        let accepted = listener.accept().await;
        let (Some(permit), Ok(socket)) =
            (scrapers.charge_within(1, MAX_SCRAPERS), accepted.into_transport(Buffers::UNLIMITED))
        else {
            continue;
        };
        let (render, is_ready) = (render.clone(), is_ready.clone());
        tokio::spawn(async move {
            let _permit = permit;
            let service = service_fn(|request: http::Request<_>| {
                std::future::ready(Ok::<_, Infallible>(page(
                    request.uri().path(),
                    &render,
                    is_ready(),
                )))
            });
            let mut http = http1::Builder::new();
            let connection = http.keep_alive(false).serve_connection(TokioIo::new(socket), service);
            let _ = tokio::time::timeout(SCRAPE_TIMEOUT, connection).await;
        });
    }
}
