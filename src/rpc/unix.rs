//! Reaching a server on a Unix socket.

use std::io;
use std::path::PathBuf;
use std::task::{Context, Poll};

use futures_util::future::BoxFuture;
use hyper_util::rt::TokioIo;
#[cfg(not(unix))]
use tokio::net::TcpStream as Socket;
#[cfg(unix)]
use tokio::net::UnixStream as Socket;

/// The path in `unix:PATH` or `unix:///PATH`, as gRPC writes them. `None` for any other address.
pub(crate) fn unix_path(address: &str) -> Result<Option<PathBuf>, String> {
    // `unix:50051` has always been a port on a host of that name.
    let path = address.strip_prefix("unix:").filter(|rest| rest.parse::<u16>().is_err());
    match path.map(|path| path.strip_prefix("//").unwrap_or(path)) {
        Some("") => Err("expected a path after unix:, such as unix:/run/warmcache.sock".into()),
        path => Ok(path.map(PathBuf::from)),
    }
}

/// tonic's own cannot be used with TLS.
#[derive(Clone)]
pub(super) struct UnixConnector(pub PathBuf);

impl tower_service::Service<http::Uri> for UnixConnector {
    type Response = TokioIo<Socket>;
    type Error = io::Error;
    type Future = BoxFuture<'static, io::Result<Self::Response>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, _: http::Uri) -> Self::Future {
        let path = self.0.clone();
        Box::pin(async { connect(path).await.map(TokioIo::new) })
    }
}

#[cfg(unix)]
async fn connect(path: PathBuf) -> io::Result<Socket> {
    Socket::connect(path).await
}

#[cfg(not(unix))]
async fn connect(_: PathBuf) -> io::Result<Socket> {
    Err(io::Error::other("this system has no Unix sockets"))
}
